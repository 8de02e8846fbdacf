// On a camera's live picture: says which regions are private, and lets an admin draw more.
// A point is [x, y], in shares of the picture's width and height.

import * as api from "./api.js";
import { hasPermission, plainButton } from "./dom.js";

const MIN_DRAG = 8; // CSS pixels

function regionText({ name, custody, restored }) {
  if (restored) return `${name} (shown to you, and logged)`;
  if (custody === "owner") return `${name} (only its owner has the key)`;
  return `${name} (hidden)`;
}

export class PrivateRegionControls {
  #camera;
  #tile;
  #onError;
  #drawnRegions = null; // until they have been asked for
  #draftPoints = [];

  /** `tile` is the camera's element in the grid. */
  constructor(camera, tile, onError) {
    this.#camera = camera;
    this.#tile = tile;
    this.#onError = onError;
    const form = tile.querySelector(".drawing");
    tile.querySelector(".hide").onclick = () => this.#setDrawing(true);
    form.querySelector(".cancel").onclick = () => this.#setDrawing(false);
    form.onsubmit = (event) => {
      event.preventDefault();
      this.#saveDraft(form.querySelector("input").value.trim());
    };
    tile.querySelector(".drawn").onpointerdown = (event) => this.#startDrawing(event);
  }

  update(camera) {
    const regions = camera.private.map(regionText).join(", ");
    this.#tile.querySelector(".private").textContent = regions ? `Private: ${regions}` : "";
    const isShownAlone = this.#tile.closest(".single") && !this.#tile.hidden;
    if (this.#drawnRegions || !hasPermission("admin") || !isShownAlone) return;
    this.#drawnRegions = [];
    api.drawnRegions(this.#camera).then((drawn) => this.#show(drawn), this.#onError);
  }

  async #saveDraft(name) {
    if (this.#draftPoints.length < 3) {
      this.#onError(new Error("Draw the region first"));
      return;
    }
    const region = { name, points: this.#draftPoints };
    const isSaved = await this.#change((regions) => [...regions, region]);
    if (isSaved) this.#setDrawing(false);
  }

  #remove(region) {
    if (!confirm(`Show ${region.name} to everyone from now on?`)) return;
    const removed = JSON.stringify(region);
    this.#change((regions) => regions.filter((other) => JSON.stringify(other) !== removed));
  }

  /** Edit the server's list, and return whether that worked. It is read again first, as other admins may draw too. */
  async #change(edit) {
    try {
      const regions = edit(await api.drawnRegions(this.#camera));
      this.#show(await api.setDrawnRegions(this.#camera, regions));
      return true;
    } catch (error) {
      this.#onError(error);
      return false;
    }
  }

  #setDrawing(isOn) {
    this.#tile.querySelector(".drawing").hidden = !isOn;
    this.#tile.querySelector(".drawn").classList.toggle("is-drawing", isOn);
    this.#draftPoints = [];
    this.#drawOutlines();
  }

  /** A click adds a corner to the draft, and a drag replaces the draft with a rectangle. */
  #startDrawing(start) {
    const surface = start.currentTarget;
    const box = surface.getBoundingClientRect();
    const share = (offset, side) => Math.min(Math.max(offset / side, 0), 1);
    const pointOf = (event) => [
      share(event.clientX - box.left, box.width),
      share(event.clientY - box.top, box.height),
    ];
    const [startX, startY] = pointOf(start);
    start.preventDefault();
    surface.setPointerCapture(start.pointerId);
    this.#draftPoints = [...this.#draftPoints, [startX, startY]];
    this.#drawOutlines();
    surface.onpointermove = (event) => {
      if (Math.hypot(event.clientX - start.clientX, event.clientY - start.clientY) < MIN_DRAG)
        return;
      const [endX, endY] = pointOf(event);
      this.#draftPoints = [
        [startX, startY],
        [endX, startY],
        [endX, endY],
        [startX, endY],
      ];
      this.#drawOutlines();
    };
    const finish = () => {
      surface.onpointermove = null;
    };
    surface.onpointerup = finish;
    surface.onpointercancel = finish;
  }

  #show(regions) {
    this.#drawnRegions = regions;
    const buttons = regions.map((region) =>
      plainButton(`Stop hiding ${region.name}`, () => this.#remove(region)),
    );
    this.#tile.querySelector(".regions").replaceChildren(...buttons);
    this.#drawOutlines();
  }

  #drawOutlines() {
    const surface = this.#tile.querySelector(".drawn");
    const polygonOf = (points) => {
      const polygon = document.createElementNS(surface.namespaceURI, "polygon");
      polygon.setAttribute("points", points.join(" "));
      return polygon;
    };
    const saved = (this.#drawnRegions ?? []).map(({ points }) => polygonOf(points));
    const draft = polygonOf(this.#draftPoints);
    draft.classList.add("draft");
    surface.replaceChildren(...saved, draft);
  }
}
