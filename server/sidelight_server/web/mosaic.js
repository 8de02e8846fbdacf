// Keeps the tiles of one image that have come so far, and fetches those that a view lacks.

import * as api from "./api.js";

// A still's tiles are small, so that little outside the view crosses the camera's link.
const STILL_TILE_SIDE = 128;
const UPLOAD_TILE_SIDE = 512;
const MAX_CONCURRENT_FETCHES = 2; // more would only queue on the camera's link, for a view that has moved on
const MAX_CACHED_TILES = 400;
const RETRY_DELAY_MS = 3000;
// With no shortfall, or one of these, asking again would give nothing better.
const FINAL_SHORTFALLS = [null, "dropped-by-camera", "damaged", "sealed"];

export class Mosaic {
  linkBytes = 0; // what the tiles have cost on the camera's link
  shortfall = null; // the server's reason why the view is coarse, or an error's message
  #image;
  #onChange;
  #tileSide;
  #topLevel;
  #cached = new Map(); // by key, the least recently wanted first
  #wanted = [];
  #fetching = new Set(); // of keys
  #retryTimer;

  constructor(image, onChange) {
    this.#image = image;
    this.#onChange = onChange;
    this.#tileSide = image.camera ? STILL_TILE_SIDE : UPLOAD_TILE_SIDE;
    const oneTileLevel = Math.ceil(Math.log2(Math.max(image.width, image.height) / this.#tileSide));
    this.#topLevel = Math.max(oneTileLevel, image.finest_level);
  }

  get isFetching() {
    return this.#fetching.size > 0;
  }

  /** Fetch a view's tiles. Coarse levels come first, because the fine ones need their layers anyway. */
  request(view, level) {
    const finest = Math.min(level, this.#topLevel);
    const levels = new Set([this.#topLevel, Math.min(finest + 1, this.#topLevel), finest]);
    this.#wanted = [...levels].flatMap((each) => this.#tilesCovering(view, each));
    for (const { key } of this.#wanted) {
      const tile = this.#cached.get(key);
      if (this.#cached.delete(key)) this.#cached.set(key, tile);
    }
    this.#fetchMore();
  }

  /** Return the tiles to draw at a level, in order: partial ones under whole ones, and coarse under fine. */
  drawableTiles(level) {
    const tiles = [...this.#cached.values()].filter(
      (tile) => tile.bitmap && tile.level >= level - 1,
    );
    const partial = tiles.filter((tile) => tile.shortfall);
    const whole = tiles.filter((tile) => !tile.shortfall);
    const coarseFirst = (a, b) => b.level - a.level;
    return [...partial.sort(coarseFirst), ...whole.sort(coarseFirst)];
  }

  close() {
    this.#wanted = [];
    this.#onChange = () => {};
    clearTimeout(this.#retryTimer);
    for (const tile of this.#cached.values()) tile.bitmap?.close();
  }

  /** Return a level's tiles in a view, nearest to its centre first. Their places are in the full image's pixels. */
  #tilesCovering(view, level) {
    const side = this.#tileSide << level;
    const tiles = [];
    for (let y = Math.floor(view.top / side) * side; y < view.bottom; y += side) {
      for (let x = Math.floor(view.left / side) * side; x < view.right; x += side) {
        const width = Math.min(side, this.#image.width - x);
        const height = Math.min(side, this.#image.height - y);
        const distance = Math.hypot(
          2 * x + width - view.left - view.right,
          2 * y + height - view.top - view.bottom,
        );
        tiles.push({ key: `${level}/${x}/${y}`, level, x, y, width, height, distance });
      }
    }
    return tiles.sort((a, b) => a.distance - b.distance);
  }

  #fetchMore() {
    for (const tile of this.#wanted) {
      const isDue = (this.#cached.get(tile.key)?.retryAt ?? 0) <= performance.now();
      if (isDue && !this.#fetching.has(tile.key) && this.#fetching.size < MAX_CONCURRENT_FETCHES)
        this.#fetch(tile);
    }
    this.shortfall =
      this.#wanted.map(({ key }) => this.#cached.get(key)?.shortfall).find(Boolean) ?? null;
  }

  async #fetch(tile) {
    let result;
    this.#fetching.add(tile.key);
    try {
      result = await api.fetchPicture(this.#urlOf(tile));
      this.linkBytes += result.linkBytes;
      this.#cached.get(tile.key)?.bitmap?.close();
    } catch (error) {
      result = { bitmap: this.#cached.get(tile.key)?.bitmap, shortfall: error.message };
    }
    this.#fetching.delete(tile.key);

    const isFinal = FINAL_SHORTFALLS.includes(result.shortfall);
    const retryAt = isFinal ? Infinity : performance.now() + RETRY_DELAY_MS;
    this.#cached.set(tile.key, { ...tile, ...result, retryAt });
    this.#evict();
    if (!isFinal) {
      clearTimeout(this.#retryTimer);
      this.#retryTimer = setTimeout(() => this.#fetchMore(), RETRY_DELAY_MS + 50);
    }
    this.#fetchMore();
    this.#onChange();
  }

  #urlOf({ level, x, y, width, height }) {
    const size = [width, height].map((side) => Math.ceil(side / 2 ** level));
    const hasAlpha = this.#image.channels % 2 === 0;
    const file = level === 0 || hasAlpha ? "default.png" : "default.jpg";
    return api.iiifUrl(this.#image.id, [x, y, width, height], size, file);
  }

  #evict() {
    const maxTiles = Math.max(MAX_CACHED_TILES, 2 * this.#wanted.length);
    for (const [key, tile] of this.#cached) {
      if (this.#cached.size <= maxTiles) break;
      tile.bitmap?.close();
      this.#cached.delete(key);
    }
  }
}
