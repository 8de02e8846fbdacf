// Shows the view from a point between two cameras of a group, with a slider for that point.

import { fetchViewBetween } from "./api.js";
import { byId } from "./dom.js";
import { asSentence } from "./format.js";

const FRAME_INTERVAL_MS = 66;
const RETRY_DELAY_MS = 1500;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let listedCameras = ""; // the names in the two menus, joined
let isPolling = false;

/** Show the view for a group's tiles. With fewer than two, it stops. */
export function showViewBetween(tiles) {
  byId("between").hidden = tiles.length < 2;
  const cameras = tiles.map((tile) => tile.camera).join();
  if (cameras === listedCameras) return;
  listedCameras = cameras;
  fillMenu(byId("between-from"), tiles, 0);
  fillMenu(byId("between-to"), tiles, 1);
  if (!isPolling) pollPictures();
}

function fillMenu(menu, tiles, selectedIndex) {
  const options = tiles.map(
    (tile, index) => new Option(tile.title, tile.camera, false, index === selectedIndex),
  );
  menu.replaceChildren(...options);
}

/** Fetch one picture after another. Each stays until the next has come, so moving the slider never blanks it. */
async function pollPictures() {
  isPolling = true;
  while (!byId("between").hidden) {
    let pause = sleep(FRAME_INTERVAL_MS);
    try {
      if (!document.hidden) await fetchAndDraw();
      byId("between-fault").textContent = "";
    } catch (error) {
      byId("between-fault").textContent = asSentence(error.message);
      pause = sleep(RETRY_DELAY_MS);
    }
    await pause;
  }
  isPolling = false;
  listedCameras = "";
  byId("between-picture").width = 0;
}

async function fetchAndDraw() {
  const position = byId("viewpoint").value;
  const jpeg = await fetchViewBetween(
    byId("between-from").value,
    byId("between-to").value,
    position,
  );
  const picture = await createImageBitmap(jpeg);
  const canvas = byId("between-picture");
  canvas.width = picture.width;
  canvas.height = picture.height;
  canvas.getContext("2d").drawImage(picture, 0, 0);
  canvas.dataset.position = position;
  canvas.dataset.count = Number(canvas.dataset.count ?? 0) + 1;
  picture.close();
}
