// The server's API. Paths are relative, so the viewer also works under a proxy's prefix.

export class Unauthorised extends Error {}
export class Refused extends Error {}

async function checked(response) {
  if (response.ok) return response;
  if (response.status === 401) throw new Unauthorised("the sign-in has ended");
  const problem = await response.json().catch(() => ({}));
  throw new ([403, 429].includes(response.status) ? Refused : Error)(problem.detail ?? `the server answered ${response.status}`);
}

async function call(method, path, body, seconds = 10) {
  const signal = AbortSignal.timeout(1000 * seconds);
  const response = await checked(await fetch(`api/v1/${path}`, { method, body: JSON.stringify(body), signal }));
  return response.status === 204 ? null : response.json();
}

const imagePath = (id) => `images/${encodeURIComponent(id)}`;

export const whoAmI = () => call("GET", "session");
export const signIn = (token) => call("POST", "session", { token });
export const signOut = () => call("DELETE", "session");
export const listCameras = () => call("GET", "cameras");
export const snapshotUrl = (name) => `api/v1/cameras/${name}/snapshot.jpg`;
export const socketUrl = (path) => new URL(path, document.baseURI).href.replace(/^http/, "ws");

const time = (ms) => new Date(ms).toISOString();
const between = (start, end) => `start=${time(start)}${end === null ? "" : `&end=${time(end)}`}`;
export const timeline = (name, start, end) => call("GET", `cameras/${name}/timeline?${between(start, end)}`);
export const clipUrl = (name, start, end) => `api/v1/cameras/${name}/clip.mp4?${between(start, end)}`;
export const frameUrl = (name, at, width) => `api/v1/cameras/${name}/frame.jpg?time=${time(at)}&width=${width}`;
export const hlsLink = async (name) => (await call("GET", `cameras/${name}/hls-link`)).url;

export async function betweenPicture(name, towards, position) {
  const path = `api/v1/cameras/${name}/between.jpg?${new URLSearchParams({ towards, position })}`;
  return (await checked(await fetch(path, { signal: AbortSignal.timeout(10_000) }))).blob();
}

export const listTokens = async () => (await call("GET", "tokens")).tokens;
export const addToken = (name, role, expires) => call("POST", "tokens", { name, role, expires });
export const renameHolder = (id, title) => call("PATCH", `tokens/${id}`, { title });
export const revokeToken = (id) => call("DELETE", `tokens/${id}`);

export const viewAs = (role) => call("PUT", "session/role", { role });
export const listRoles = async () => (await call("GET", "roles")).roles;
export const putRole = (name, definition) => call("PUT", `roles/${encodeURIComponent(name)}`, definition);
export const deleteRole = (name) => call("DELETE", `roles/${name}`);
export const audit = () => call("GET", "audit?limit=50");
export const drawnRegions = async (name) => (await call("GET", `cameras/${name}/private`)).regions;
export const drawRegions = async (name, regions) => (await call("PUT", `cameras/${name}/private`, { regions })).regions;

export const takeStill = (name) => call("POST", `cameras/${name}/stills`, undefined, 70);
export const addBoost = (name, region) => call("POST", `cameras/${name}/boosts`, region);
export const endBoost = (name, id) => call("DELETE", `cameras/${name}/boosts/${id}`);

export const listImages = (limit, offset) => call("GET", `images?limit=${limit}&offset=${offset}`);
export const describeImage = (id) => call("GET", imagePath(id));
export const deleteImage = (id) => call("DELETE", imagePath(id));
export const selectObject = (id, point) =>
  call("GET", `${imagePath(id)}/object?${new URLSearchParams(point)}`, undefined, 60);
export const iiifUrl = (id, region, size, file) =>
  `iiif/3/${encodeURIComponent(id)}/${region}/${size}/0/${file}`;

/** Part of an image, with why it is coarse if it is, and what it cost on the camera's link. */
export async function fetchPicture(url) {
  const response = await checked(await fetch(url));
  return {
    bitmap: await createImageBitmap(await response.blob()),
    partial: response.headers.get("Sidelight-Partial"),
    cost: Number(response.headers.get("Sidelight-Pulled-Bytes")),
  };
}
