// The server's API. Paths are relative, so the viewer also works under a proxy's prefix.

export class Unauthorised extends Error {}

async function call(method, path, body) {
  const response = await fetch(`api/v1/${path}`, {
    method,
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(10_000),
  });
  if (response.status === 401) throw new Unauthorised();
  if (!response.ok) throw new Error(`the server answered ${response.status}`);
  return response.status === 204 ? null : response.json();
}

export const whoAmI = () => call("GET", "session");
export const signIn = (token) => call("POST", "session", { token });
export const signOut = () => call("DELETE", "session");
export const listCameras = async () => (await call("GET", "cameras")).cameras;
export const snapshotUrl = (name) => `api/v1/cameras/${name}/snapshot.jpg`;
export const socketUrl = (path) => new URL(path, document.baseURI).href.replace(/^http/, "ws");
