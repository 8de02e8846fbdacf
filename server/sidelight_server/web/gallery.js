// Stills and uploads as a grid of thumbnails. Looking at it fetches nothing from a camera.

import * as api from "./api.js";
import { bytes, moment, percent } from "./format.js";
import { uploadAsNew } from "./upload.js";

const PAGE = 48;
const THUMBNAIL = 320;
const find = (id) => document.getElementById(id);
const cards = new Map();
let pages = 1;
let uploading = null;

export async function refreshGallery() {
  const lists = Array.from({ length: pages }, (_, page) => api.listImages(PAGE, page * PAGE));
  const answers = await Promise.all(lists);
  const images = new Map(answers.flatMap(({ images }) => images.map((i) => [`${i.id} ${i.time}`, i])));
  for (const [key, card] of cards) {
    if (images.has(key)) continue;
    card.remove();
    cards.delete(key);
  }
  [...images].forEach(([key, image], place) => {
    if (!cards.has(key)) {
      cards.set(key, makeCard(image));
      find("cards").insertBefore(cards.get(key), find("cards").children[place] ?? null);
    }
    const held = image.camera ? ` · ${percent(image.bytes_held / image.bytes)} fetched` : "";
    cards.get(key).querySelector(".facts").textContent =
      `${image.width} × ${image.height} · ${bytes(image.bytes)}${held}`;
  });
  find("no-images").hidden = images.size > 0;
  find("more-images").hidden = answers[0].total <= pages * PAGE;
  if (uploading) showCoding(await api.describeImage(uploading).catch(() => ({})));
}

export function clearGallery() {
  cards.clear();
  find("cards").replaceChildren();
}

function makeCard(image) {
  const card = find("card").content.firstElementChild.cloneNode(true);
  const size = Math.max(image.width, image.height) > THUMBNAIL ? `!${THUMBNAIL},${THUMBNAIL}` : "max";
  card.href = `#${new URLSearchParams({ image: image.id })}`;
  card.querySelector("img").src = `${api.iiifUrl(image.id, "full", size, "default.jpg")}?pull=false`;
  card.querySelector("h2").textContent = image.camera ?? image.id;
  card.querySelector(".when").textContent = `${moment(image.time)} · ${image.cause ?? "upload"}`;
  return card;
}

function showCoding({ state, progress }) {
  if (state === "coding" && progress && uploading) find("upload-state").textContent = `Coding: ${percent(progress)}`;
}

find("upload").onchange = async ({ target }) => {
  const state = find("upload-state");
  const notes = [];
  target.disabled = true;
  for (const file of target.files) {
    try {
      const warning = await uploadAsNew(file, (name, share) => {
        uploading = name;
        state.textContent = `Sending: ${percent(share)}`;
      });
      if (warning) notes.push(`${file.name}: ${warning}`);
    } catch (error) {
      notes.push(`${file.name}: ${error.message}`);
    }
  }
  uploading = null;
  state.textContent = notes.join("; ");
  target.value = "";
  target.disabled = false;
  await refreshGallery();
};
find("more-images").onclick = () => {
  pages++;
  refreshGallery();
};
