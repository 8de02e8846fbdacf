// The view of one image, which sharpens as its layers arrive.

import * as api from "./api.js";
import { byId } from "./dom.js";
import { formatBytes, formatPercent, formatTime } from "./format.js";
import { Mosaic } from "./mosaic.js";
import { Viewport } from "./viewport.js";

const SETTLE_MS = 150; // nothing is fetched for a view that is still moving
const SELECTION_COLOUR = [255, 181, 71];
const SHORTFALL_TEXTS = {
  "camera-offline": "The camera is offline; this is the best that the server holds",
  "dropped-by-camera": "The camera has dropped the finer layers; this is the best that is left",
  "not-fetched": "Finer layers are still on their way",
  "no-room": "The server's disk has no room for finer layers",
  sealed: "The finer layers are encrypted",
  damaged: "Some layers are damaged; this is the best that is left",
};

const canvas = byId("picture");
// The state of the open image, or null. Work that waits keeps its own reference, to notice that another has opened.
let current = null;

/** Open an image, at the region "x,y,w,h" if one is given. With no id, close the view. */
export async function showImage(id, region) {
  if (current?.id === id) return;
  current?.mosaic?.close();
  current = id ? { id } : null;
  canvas.width = 0;
  for (const part of ["image-name", "image-facts", "image-state", "image-cost"])
    byId(part).textContent = "";
  const opened = current;
  if (!opened) return;
  try {
    const image = await api.describeImage(id);
    if (image.state !== "ready") throw new Error("this image is still being coded");
    if (opened !== current) return;
    opened.image = image;
  } catch (error) {
    byId("image-state").textContent = error.message;
    return;
  }
  const { camera, width, height, time } = opened.image;
  byId("image-name").textContent = camera ?? id;
  byId("image-facts").textContent = `${width} × ${height} · ${formatTime(time)}`;
  opened.mosaic = new Mosaic(opened.image, scheduleDraw);
  opened.viewport = new Viewport(canvas, opened.image, onViewMoved, selectObjectAt);
  opened.viewport.fit(parseRegion(region));
}

function parseRegion(text) {
  const numbers = text?.split(",").map(Number);
  return numbers?.length === 4 && numbers.every(Number.isFinite) ? numbers : undefined;
}

/** Return the level to show. It may be a little enlarged, which saves the camera's link three quarters of the bytes. */
function currentLevel() {
  const level = Math.floor(0.5 - Math.log2(current.viewport.scale * devicePixelRatio));
  return Math.max(level, current.image.finest_level);
}

function onViewMoved() {
  const opened = current;
  if (!opened?.viewport) return;
  clearTimeout(opened.settleTimer);
  opened.settleTimer = setTimeout(() => {
    opened.settleTimer = null;
    if (opened === current) opened.mosaic.request(opened.viewport.view, currentLevel());
    scheduleDraw();
  }, SETTLE_MS);
  scheduleDraw();
}

function scheduleDraw() {
  if (current) current.animationFrame ??= requestAnimationFrame(draw);
}

function draw() {
  if (!current?.viewport) return;
  const { viewport, mosaic, selection } = current;
  current.animationFrame = null;
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  const context = canvas.getContext("2d");
  const scale = viewport.scale * devicePixelRatio;
  // Edges are rounded to the screen's pixels, or seams would show between the tiles.
  const canvasX = (x) => Math.round((x - viewport.x) * scale + canvas.width / 2);
  const canvasY = (y) => Math.round((y - viewport.y) * scale + canvas.height / 2);
  const onCanvas = ({ x, y, width, height }) => {
    const left = canvasX(x);
    const top = canvasY(y);
    return [left, top, canvasX(x + width) - left, canvasY(y + height) - top];
  };
  for (const tile of mosaic.drawableTiles(currentLevel())) {
    context.imageSmoothingEnabled = tile.level > 0 || scale < 4;
    context.clearRect(...onCanvas(tile));
    context.drawImage(tile.bitmap, ...onCanvas(tile));
  }
  context.imageSmoothingEnabled = true;
  if (selection) context.drawImage(selection.tint, ...onCanvas(selection));
  byId("image-state").textContent = `${formatPercent(scale)} · ${stateText(current)}`;
  byId("image-cost").textContent = costText(current);
}

function stateText({ image, mosaic, selectionError, settleTimer }) {
  const problem = selectionError ?? SHORTFALL_TEXTS[mosaic.shortfall] ?? mosaic.shortfall;
  if (problem !== null) return problem;
  if (settleTimer || mosaic.isFetching) return "Sharpening…";
  if (currentLevel() > image.finest_level) return "Sharp at this size";
  if (image.finest_level) return "All that this role may see";
  return image.max_error === 0 ? "Exact pixels" : "Full detail";
}

function costText({ image, mosaic }) {
  if (!image.camera) return formatBytes(image.bytes);
  const share = formatPercent(mosaic.linkBytes / image.bytes);
  return `${formatBytes(mosaic.linkBytes)} from the camera, ${share} of ${formatBytes(image.bytes)}`;
}

/** Select the object at a pixel. Outside the image, or with selecting switched off, clear the selection. */
async function selectObjectAt(x, y) {
  const opened = current;
  const isInside = x >= 0 && y >= 0 && x < opened.image.width && y < opened.image.height;
  const point = isInside && byId("selecting").checked ? { x, y } : null;
  opened.selectedPoint = point;
  let selection = null;
  let selectionError = null;
  try {
    if (point)
      selection = await api.selectObject(opened.id, {
        ...point,
        coarseness: byId("coarseness").value,
      });
    if (selection) selection.tint = await tintFromMask(selection.mask);
  } catch (error) {
    selectionError = error.message;
  }
  if (opened.selectedPoint !== point) return;
  opened.selection = selection;
  opened.selectionError = selectionError;
  canvas.dataset.selected = selection
    ? [selection.x, selection.y, selection.width, selection.height]
    : "";
  scheduleDraw();
}

/** Turn a grey PNG in base64 into a half-transparent picture in the selection's colour. */
async function tintFromMask(mask) {
  const png = Uint8Array.from(atob(mask), (character) => character.charCodeAt(0));
  const bitmap = await createImageBitmap(new Blob([png]));
  const tint = new OffscreenCanvas(bitmap.width, bitmap.height);
  const context = tint.getContext("2d");
  context.drawImage(bitmap, 0, 0);
  const pixels = context.getImageData(0, 0, tint.width, tint.height);
  for (let offset = 0; offset < pixels.data.length; offset += 4) {
    const alpha = pixels.data[offset] / 2;
    pixels.data.set([...SELECTION_COLOUR, alpha], offset);
  }
  context.putImageData(pixels, 0, 0);
  return tint;
}

function onSelectionSettingsChanged() {
  byId("coarseness").hidden = !byId("selecting").checked;
  const point = current?.selectedPoint;
  if (point) selectObjectAt(point.x, point.y);
}

async function deleteImage() {
  if (!current?.image || !confirm(`Delete ${current.image.id} for good?`)) return;
  try {
    await api.deleteImage(current.image.id);
    location.hash = "images";
  } catch (error) {
    byId("image-state").textContent = error.message;
  }
}

byId("zoom-in").onclick = () => current?.viewport?.zoom(2);
byId("zoom-out").onclick = () => current?.viewport?.zoom(0.5);
byId("zoom-fit").onclick = () => current?.viewport?.fit();
byId("selecting").onchange = onSelectionSettingsChanged;
byId("coarseness").onchange = onSelectionSettingsChanged;
byId("delete-image").onclick = deleteImage;
new ResizeObserver(onViewMoved).observe(canvas);
