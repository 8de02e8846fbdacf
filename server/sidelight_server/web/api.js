// Calls the server's API. Paths are relative, so the viewer also works under a proxy's prefix.
// Times are in milliseconds since 1970.

/** There is no valid sign-in. */
export class UnauthorizedError extends Error {}
/** The role may not do this, or there were too many wrong tokens. */
export class RefusedError extends Error {}

const DEFAULT_TIMEOUT_MS = 10_000;
const STILL_TIMEOUT_MS = 70_000; // a little longer than the server waits for the camera
const SELECTION_TIMEOUT_MS = 60_000;

/** Fetch a URL, and throw an error with the server's explanation unless that succeeds. */
async function fetchOk(url, options) {
  const response = await fetch(url, options);
  if (response.ok) return response;
  if (response.status === 401) throw new UnauthorizedError("the sign-in has ended");
  const problem = await response.json().catch(() => ({}));
  const message = problem.detail ?? `the server answered ${response.status}`;
  if (response.status === 403 || response.status === 429) throw new RefusedError(message);
  throw new Error(message);
}

async function call(method, path, body, timeoutMs = DEFAULT_TIMEOUT_MS) {
  const signal = AbortSignal.timeout(timeoutMs);
  const response = await fetchOk(`api/v1/${path}`, { method, body: JSON.stringify(body), signal });
  return response.status === 204 ? null : response.json();
}

// The session.

export const whoAmI = () => call("GET", "session");
export const signIn = (token) => call("POST", "session", { token });
export const signOut = () => call("DELETE", "session");
export const previewRole = (role) => call("PUT", "session/role", { role });

// Live cameras.

export const listCameras = () => call("GET", "cameras");
export const snapshotUrl = (camera) => `api/v1/cameras/${camera}/snapshot.jpg`;
export const webSocketUrl = (path) => new URL(path, document.baseURI).href.replace(/^http/, "ws");
export const hlsLink = async (camera) => (await call("GET", `cameras/${camera}/hls-link`)).url;
export const takeStill = (camera) =>
  call("POST", `cameras/${camera}/stills`, undefined, STILL_TIMEOUT_MS);
export const addBoost = (camera, region) => call("POST", `cameras/${camera}/boosts`, region);
export const endBoost = (camera, id) => call("DELETE", `cameras/${camera}/boosts/${id}`);

export async function fetchViewBetween(camera, towards, position) {
  const url = `api/v1/cameras/${camera}/between.jpg?${new URLSearchParams({ towards, position })}`;
  const response = await fetchOk(url, { signal: AbortSignal.timeout(DEFAULT_TIMEOUT_MS) });
  return response.blob();
}

// Recordings.

const rfc3339 = (time) => new Date(time).toISOString();

/** An `end` of null leaves the span open. */
function spanQuery(start, end) {
  if (end === null) return `start=${rfc3339(start)}`;
  return `start=${rfc3339(start)}&end=${rfc3339(end)}`;
}

export const timeline = (camera, start, end) =>
  call("GET", `cameras/${camera}/timeline?${spanQuery(start, end)}`);
export const clipUrl = (camera, start, end) =>
  `api/v1/cameras/${camera}/clip.mp4?${spanQuery(start, end)}`;
export const frameUrl = (camera, time, width) =>
  `api/v1/cameras/${camera}/frame.jpg?time=${rfc3339(time)}&width=${width}`;

// Administration.

export const listTokens = async () => (await call("GET", "tokens")).tokens;
export const addToken = (name, role, expires) => call("POST", "tokens", { name, role, expires });
export const renameHolder = (id, title) => call("PATCH", `tokens/${id}`, { title });
export const revokeToken = (id) => call("DELETE", `tokens/${id}`);
export const listRoles = async () => (await call("GET", "roles")).roles;
export const putRole = (name, definition) =>
  call("PUT", `roles/${encodeURIComponent(name)}`, definition);
export const deleteRole = (name) => call("DELETE", `roles/${name}`);
export const latestAudit = () => call("GET", "audit?limit=50");
export const drawnRegions = async (camera) =>
  (await call("GET", `cameras/${camera}/private`)).regions;
export const setDrawnRegions = async (camera, regions) =>
  (await call("PUT", `cameras/${camera}/private`, { regions })).regions;

// Images.

const imagePath = (id) => `images/${encodeURIComponent(id)}`;

export const listImages = (limit, offset) => call("GET", `images?limit=${limit}&offset=${offset}`);
export const describeImage = (id) => call("GET", imagePath(id));
export const deleteImage = (id) => call("DELETE", imagePath(id));
export const selectObject = (id, point) =>
  call(
    "GET",
    `${imagePath(id)}/object?${new URLSearchParams(point)}`,
    undefined,
    SELECTION_TIMEOUT_MS,
  );
export const iiifUrl = (id, region, size, file) =>
  `iiif/3/${encodeURIComponent(id)}/${region}/${size}/0/${file}`;

/** Return part of an image, why it is coarse if it is, and the bytes that it cost on the camera's link. */
export async function fetchPicture(url) {
  const response = await fetchOk(url);
  return {
    bitmap: await createImageBitmap(await response.blob()),
    shortfall: response.headers.get("Sidelight-Partial"),
    linkBytes: Number(response.headers.get("Sidelight-Pulled-Bytes")),
  };
}
