// One image, which sharpens as its layers arrive.

import * as api from "./api.js";
import { bytes, moment, percent } from "./format.js";
import { Mosaic } from "./mosaic.js";
import { Viewport } from "./viewport.js";

const SETTLE_MS = 150; // nothing is fetched for a view that is still moving
const TINT = [255, 181, 71];
const TROUBLES = {
  "camera-offline": "The camera is offline; this is the best that the server holds",
  "dropped-by-camera": "The camera has dropped the finer layers; this is the best that is left",
  "not-fetched": "Finer layers are still on their way",
  "no-room": "The server's disk has no room for finer layers",
  sealed: "The finer layers are encrypted",
  damaged: "Some layers are damaged; this is the best that is left",
};
const find = (id) => document.getElementById(id);
const canvas = find("picture");
let open = null;

/** `region` is x,y,w,h to start at. With no id, the view is closed. */
export async function showImage(id, region) {
  if (open?.id === id) return;
  open?.mosaic?.close();
  const own = (open = id ? { id } : null);
  canvas.width = 0;
  for (const part of ["image-name", "image-facts", "image-state", "image-cost"]) find(part).textContent = "";
  if (!own) return;
  try {
    const image = await api.describeImage(id);
    if (image.state !== "ready") throw new Error("this image is still being coded");
    if (own !== open) return;
    own.image = image;
  } catch (error) {
    find("image-state").textContent = error.message;
    return;
  }
  const { camera, width, height, time } = own.image;
  find("image-name").textContent = camera ?? id;
  find("image-facts").textContent = `${width} × ${height} · ${moment(time)}`;
  own.mosaic = new Mosaic(own.image, redraw);
  own.viewport = new Viewport(canvas, own.image, moved, select);
  const start = region?.split(",").map(Number);
  own.viewport.fit(start?.length === 4 && start.every(Number.isFinite) ? start : undefined);
}

/** A level may be shown a little enlarged, which spares the camera's link three quarters of it. */
const levelNow = () => Math.max(Math.floor(0.5 - Math.log2(open.viewport.scale * devicePixelRatio)), open.image.finest_level);

function moved() {
  const own = open;
  if (!own?.viewport) return;
  clearTimeout(own.settling);
  own.settling = setTimeout(() => {
    own.settling = null;
    if (own === open) own.mosaic.want(own.viewport.view, levelNow());
    redraw();
  }, SETTLE_MS);
  redraw();
}

function redraw() {
  if (open) open.frame ??= requestAnimationFrame(draw);
}

function draw() {
  if (!open?.viewport) return;
  const { viewport, mosaic, image, selection } = open;
  open.frame = null;
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  const pen = canvas.getContext("2d");
  const scale = viewport.scale * devicePixelRatio;
  // Edges are rounded to the screen's pixels, or seams would show between the tiles.
  const place = ({ x, y, width, height }) => {
    const [left, right] = [x, x + width].map((at) => Math.round((at - viewport.x) * scale + canvas.width / 2));
    const [top, bottom] = [y, y + height].map((at) => Math.round((at - viewport.y) * scale + canvas.height / 2));
    return [left, top, right - left, bottom - top];
  };
  for (const tile of mosaic.drawable(levelNow())) {
    pen.imageSmoothingEnabled = tile.level > 0 || scale < 4;
    pen.clearRect(...place(tile));
    pen.drawImage(tile.bitmap, ...place(tile));
  }
  pen.imageSmoothingEnabled = true;
  if (selection) pen.drawImage(selection.tint, ...place(selection));

  const sharp = levelNow() > image.finest_level ? "Sharp at this size" : image.finest_level ? "All that this role may see" : image.max_error === 0 ? "Exact pixels" : "Full detail";
  const busy = open.settling || mosaic.isBusy;
  const trouble = open.fault ?? TROUBLES[mosaic.trouble] ?? mosaic.trouble;
  find("image-state").textContent = `${percent(scale)} · ${trouble ?? (busy ? "Sharpening…" : sharp)}`;
  find("image-cost").textContent = image.camera
    ? `${bytes(mosaic.cost)} from the camera, ${percent(mosaic.cost / image.bytes)} of ${bytes(image.bytes)}`
    : bytes(image.bytes);
}

async function select(x, y) {
  const own = open;
  const inside = x >= 0 && y >= 0 && x < own.image.width && y < own.image.height;
  const point = (own.point = inside && find("selecting").checked ? { x, y } : null);
  let [selection, fault] = [null, null];
  try {
    if (point) selection = await api.selectObject(own.id, { ...point, coarseness: find("coarseness").value });
    if (selection) selection.tint = await tinted(selection.mask);
  } catch (error) {
    fault = error.message;
  }
  if (own.point !== point) return;
  Object.assign(own, { selection, fault });
  canvas.dataset.selected = selection ? [selection.x, selection.y, selection.width, selection.height] : "";
  redraw();
}

async function tinted(mask) {
  const bitmap = await createImageBitmap(new Blob([Uint8Array.from(atob(mask), (c) => c.charCodeAt(0))]));
  const tint = new OffscreenCanvas(bitmap.width, bitmap.height);
  const pen = tint.getContext("2d");
  pen.drawImage(bitmap, 0, 0);
  const pixels = pen.getImageData(0, 0, tint.width, tint.height);
  for (let at = 0; at < pixels.data.length; at += 4) pixels.data.set([...TINT, pixels.data[at] / 2], at);
  pen.putImageData(pixels, 0, 0);
  return tint;
}

find("zoom-in").onclick = () => open?.viewport?.zoom(2);
find("zoom-out").onclick = () => open?.viewport?.zoom(0.5);
find("zoom-fit").onclick = () => open?.viewport?.fit();
find("selecting").onchange = find("coarseness").onchange = () => {
  find("coarseness").hidden = !find("selecting").checked;
  if (open?.point) select(open.point.x, open.point.y);
};
find("delete-image").onclick = async () => {
  if (!open?.image || !confirm(`Delete ${open.image.id} for good?`)) return;
  try {
    await api.deleteImage(open.image.id);
    location.hash = "images";
  } catch (error) {
    find("image-state").textContent = error.message;
  }
};
new ResizeObserver(moved).observe(canvas);
