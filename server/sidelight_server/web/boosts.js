// On a camera's live picture: dragging out a region to boost, and showing the boosts that are in force.

import * as api from "./api.js";
import { cloneTemplate } from "./dom.js";
import { formatBytes } from "./format.js";

const MIN_DRAG = 8; // CSS pixels

export class BoostControls {
  #camera;
  #overlay;
  #list;
  #onError;
  #videoSize = null;
  #elements = new Map(); // each boost's outline and row, by its id

  /** `overlay` lies exactly over the picture, and `list` gets a row for each boost. */
  constructor(camera, overlay, list, onError) {
    this.#camera = camera;
    this.#overlay = overlay;
    this.#list = list;
    this.#onError = onError;
    overlay.onpointerdown = (event) => {
      if (event.button !== 0) event.preventDefault();
      else if (this.#videoSize) this.#drag(event);
    };
  }

  update({ width, height, boosts }) {
    this.#videoSize = width ? { width, height } : null;
    if (width) this.#overlay.parentElement.style.setProperty("--shape", width / height);
    for (const [id, { outline, row }] of this.#elements) {
      if (boosts.some((boost) => boost.id === id)) continue;
      outline.remove();
      row.remove();
      this.#elements.delete(id);
    }
    for (const boost of boosts) this.#show(boost);
  }

  /** Take a still, and open it at the same region of the scene, if one is given. */
  async openStill(button, region) {
    button.disabled = true;
    try {
      const still = await api.takeStill(this.#camera);
      const parameters = { image: still.id };
      if (region) {
        const scale = still.width / this.#videoSize.width;
        const { x, y, width, height } = region;
        parameters.region = [x, y, width, height]
          .map((pixels) => Math.round(pixels * scale))
          .join();
      }
      location.hash = new URLSearchParams(parameters);
    } catch (error) {
      this.#onError(error);
    }
    button.disabled = false;
  }

  #show(boost) {
    if (!this.#elements.has(boost.id)) {
      const row = cloneTemplate("boost");
      row.querySelector(".end").onclick = () =>
        api.endBoost(this.#camera, boost.id).catch(this.#onError);
      row.querySelector(".exact").onclick = ({ target }) => this.openStill(target, boost);
      this.#list.append(row);
      this.#elements.set(boost.id, { outline: this.#addOutline(boost), row });
    }
    this.#elements.get(boost.id).row.querySelector("span").textContent =
      `${boost.width} × ${boost.height} boosted · ${Math.ceil(boost.seconds_left)} s left · ` +
      `${formatBytes(boost.bytes)} sent, ${formatBytes(boost.extra_bytes)} over the rate before`;
  }

  #addOutline(region) {
    const outline = this.#overlay.appendChild(document.createElement("div"));
    this.#moveOutline(outline, region);
    return outline;
  }

  #moveOutline(outline, region) {
    const { width, height } = this.#videoSize;
    outline.style.left = `${(100 * region.x) / width}%`;
    outline.style.top = `${(100 * region.y) / height}%`;
    outline.style.width = `${(100 * region.width) / width}%`;
    outline.style.height = `${(100 * region.height) / height}%`;
  }

  #drag(start) {
    const overlay = this.#overlay;
    const box = overlay.getBoundingClientRect();
    const scale = this.#videoSize.width / box.width;
    const inVideo = (offset, side) => Math.round(Math.min(Math.max(offset * scale, 0), side));
    const regionTo = (end) => {
      const xs = [start, end].map((event) =>
        inVideo(event.clientX - box.left, this.#videoSize.width),
      );
      const ys = [start, end].map((event) =>
        inVideo(event.clientY - box.top, this.#videoSize.height),
      );
      const x = Math.min(...xs);
      const y = Math.min(...ys);
      return { x, y, width: Math.max(...xs) - x, height: Math.max(...ys) - y };
    };
    const outline = this.#addOutline(regionTo(start));
    const finish = async (event) => {
      overlay.onpointermove = null;
      overlay.onpointerup = null;
      overlay.onpointercancel = null;
      const region = regionTo(event);
      if (event.type === "pointerup" && Math.min(region.width, region.height) >= MIN_DRAG * scale) {
        await api.addBoost(this.#camera, region).then((boost) => this.#show(boost), this.#onError);
      }
      outline.remove();
    };
    start.preventDefault();
    overlay.setPointerCapture(start.pointerId);
    overlay.onpointermove = (event) => this.#moveOutline(outline, regionTo(event));
    overlay.onpointerup = finish;
    overlay.onpointercancel = finish;
  }
}
