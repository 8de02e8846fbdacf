// Shows stills and uploads as a grid of thumbnails, and uploads files. Looking at it fetches nothing from a camera.

import * as api from "./api.js";
import { byId, cloneTemplate } from "./dom.js";
import { formatBytes, formatPercent, formatTime } from "./format.js";

const IMAGES_PER_PAGE = 48;
const THUMBNAIL_SIDE = 320; // pixels
// The server's statuses when the name is being uploaded to just now, and when it is stored already.
const NAME_TAKEN_STATUSES = [409, 412];
const MAX_NAME_CLASHES = 20;

const cards = new Map(); // by id and time, so that an image that is replaced gets a new card
let pageCount = 1;
let uploadingName = null;

export async function refreshGallery() {
  const requests = Array.from({ length: pageCount }, (_, page) =>
    api.listImages(IMAGES_PER_PAGE, page * IMAGES_PER_PAGE),
  );
  const pages = await Promise.all(requests);
  const images = new Map(
    pages.flatMap((page) => page.images).map((image) => [`${image.id} ${image.time}`, image]),
  );
  showCards(images);
  byId("no-images").hidden = images.size > 0;
  byId("more-images").hidden = pages[0].total <= pageCount * IMAGES_PER_PAGE;
  if (uploadingName) showEncodingProgress(await api.describeImage(uploadingName).catch(() => ({})));
}

export function clearGallery() {
  cards.clear();
  byId("cards").replaceChildren();
}

function showCards(images) {
  for (const [key, card] of cards) {
    if (images.has(key)) continue;
    card.remove();
    cards.delete(key);
  }
  const grid = byId("cards");
  [...images].forEach(([key, image], position) => {
    if (!cards.has(key)) {
      cards.set(key, makeCard(image));
      grid.insertBefore(cards.get(key), grid.children[position] ?? null);
    }
    const fetched = image.camera
      ? ` · ${formatPercent(image.bytes_held / image.bytes)} fetched`
      : "";
    cards
      .get(key)
      .querySelector(
        ".facts",
      ).textContent = `${image.width} × ${image.height} · ${formatBytes(image.bytes)}${fetched}`;
  });
}

function makeCard(image) {
  const card = cloneTemplate("card");
  const isLarge = Math.max(image.width, image.height) > THUMBNAIL_SIDE;
  const size = isLarge ? `!${THUMBNAIL_SIDE},${THUMBNAIL_SIDE}` : "max";
  card.href = `#${new URLSearchParams({ image: image.id })}`;
  card.querySelector("img").src =
    `${api.iiifUrl(image.id, "full", size, "default.jpg")}?pull=false`;
  card.querySelector("h2").textContent = image.camera ?? image.id;
  card.querySelector(".when").textContent =
    `${formatTime(image.time)} · ${image.cause ?? "upload"}`;
  return card;
}

// Uploading.

function showEncodingProgress({ state, progress }) {
  if (state === "coding" && progress && uploadingName) {
    byId("upload-state").textContent = `Coding: ${formatPercent(progress)}`;
  }
}

async function uploadChosenFiles(input) {
  const status = byId("upload-state");
  const messages = [];
  input.disabled = true;
  for (const file of input.files) {
    try {
      const warning = await uploadAsNew(file, (name, share) => {
        uploadingName = name;
        status.textContent = `Sending: ${formatPercent(share)}`;
      });
      if (warning) messages.push(`${file.name}: ${warning}`);
    } catch (error) {
      messages.push(`${file.name}: ${error.message}`);
    }
  }
  uploadingName = null;
  status.textContent = messages.join("; ");
  input.value = "";
  input.disabled = false;
  await refreshGallery();
}

/**
 * Store a file under a free name like its own, and return any warning about it. This never replaces an image.
 * @param {File} file
 * @param {(name: string, share: number) => void} onProgress is given the share of the body that has been sent
 * @returns {Promise<string | null>}
 */
async function uploadAsNew(file, onProgress) {
  const stem = imageNameFor(file.name);
  let clashes = 0;
  for (let number = 1; ; number++) {
    const name = number > 1 ? `${stem}-${number}` : stem;
    // Asking first only saves sending the body in vain. It is the server's precondition that protects.
    if (await api.describeImage(name).catch(() => null)) continue;
    const request = await putIfAbsent(name, file, (share) => onProgress(name, share));
    if (request.status < 300) return request.getResponseHeader("Sidelight-Warning");
    clashes++;
    if (!NAME_TAKEN_STATUSES.includes(request.status) || clashes === MAX_NAME_CLASHES) {
      throw new Error(request.response?.detail ?? `the server answered ${request.status}`);
    }
  }
}

/** Return a file's name without its suffix, in the characters that an image's name may have. */
function imageNameFor(fileName) {
  const stem = fileName.replace(/\.[^.]*$/, "");
  const allowed = stem.replace(/[^\w.-]+/g, "-").replace(/^[_.-]+/, "");
  return allowed.slice(0, 100) || "image";
}

/**
 * Upload a file, with an XMLHttpRequest because `fetch` cannot tell how much of a body has been sent.
 * @returns {Promise<XMLHttpRequest>}
 */
function putIfAbsent(name, file, onProgress) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", `api/v1/images/${encodeURIComponent(name)}`);
    request.setRequestHeader("If-None-Match", "*");
    request.responseType = "json";
    request.upload.onprogress = ({ loaded, total }) => onProgress(loaded / total);
    request.onerror = () => reject(new Error("the connection was lost"));
    request.onload = () => resolve(request);
    request.send(file);
  });
}

byId("upload").onchange = ({ target }) => uploadChosenFiles(target);
byId("more-images").onclick = () => {
  pageCount++;
  refreshGallery();
};
