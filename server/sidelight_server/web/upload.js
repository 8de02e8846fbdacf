// Uploads a file under a name that is free. It never replaces a stored image.

import { describeImage } from "./api.js";

// The server's answers when the name is being uploaded to just now, and when it is stored already.
const NAME_TAKEN = [409, 412];
const MOST_CLASHES = 20;

/**
 * Store a file as a new image, named after the file, and return any warning about it.
 * @param {File} file
 * @param {(name: string, share: number) => void} onSent is told how much of the body has gone
 * @returns {Promise<string | null>}
 */
export async function uploadAsNew(file, onSent) {
  const stem = file.name.replace(/\.[^.]*$/, "").replace(/[^\w.-]+/g, "-").replace(/^[_.-]+/, "");
  let clashes = 0;
  for (let count = 1; ; count++) {
    const name = (stem.slice(0, 100) || "image") + (count > 1 ? `-${count}` : "");
    // Asking first only saves sending the body in vain. The server's precondition is what protects.
    if (await describeImage(name).catch(() => null)) continue;
    const answer = await create(name, file, (share) => onSent(name, share));
    if (answer.status < 300) return answer.getResponseHeader("Sidelight-Warning");
    if (!NAME_TAKEN.includes(answer.status) || ++clashes === MOST_CLASHES) {
      throw new Error(answer.response?.detail ?? `the server answered ${answer.status}`);
    }
  }
}

/**
 * `fetch` cannot tell how much of a body has gone, so this is an XMLHttpRequest.
 * @returns {Promise<XMLHttpRequest>}
 */
function create(name, file, onSent) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", `api/v1/images/${encodeURIComponent(name)}`);
    request.setRequestHeader("If-None-Match", "*");
    request.responseType = "json";
    request.upload.onprogress = ({ loaded, total }) => onSent(loaded / total);
    request.onerror = () => reject(new Error("the connection was lost"));
    request.onload = () => resolve(request);
    request.send(file);
  });
}
