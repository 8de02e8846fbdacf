// Pans and zooms over an image: by mouse, by touch and by keyboard.
// An offset is [x, y] in CSS pixels from the centre of the element.

const MAX_SCALE = 32;
const MAX_CLICK_TRAVEL = 5; // CSS pixels that a pointer may move and still click
const KEY_PAN_STEP = 80; // CSS pixels
const PAN_KEYS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ZOOM_KEYS = { "+": 2, "=": 2, "-": 0.5 };
// The wheel doubles the scale in so many pixels, or in so many lines if it counts those.
const WHEEL_PIXELS_PER_DOUBLING = 250;
const WHEEL_LINES_PER_DOUBLING = 8;

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const clamp = (value, min, max) => Math.min(Math.max(value, min), max);

export class Viewport {
  scale = 1; // CSS pixels for each pixel of the image
  x = 0; // the point of the image that is at the centre
  y = 0;
  #element;
  #image;
  #onMove;
  #onClick;
  #pointers = new Map(); // the offset of each one that is down
  #travelled = 0;

  /** `onClick` is given the x and y of a pixel of the image. */
  constructor(element, image, onMove, onClick) {
    this.#element = element;
    this.#image = image;
    this.#onMove = onMove;
    this.#onClick = onClick;
    element.onpointerdown = (event) => this.#pointerDown(event);
    element.onpointermove = (event) => this.#pointerMove(event);
    element.onpointerup = (event) => this.#pointerEnd(event);
    element.onpointercancel = (event) => this.#pointerEnd(event);
    element.ondblclick = (event) => this.zoom(2, this.#offsetOf(event));
    element.onwheel = (event) => this.#wheel(event);
    element.onkeydown = (event) => this.#keyDown(event);
  }

  /** The part of the image that is in view. */
  get view() {
    const halfWidth = this.#element.clientWidth / this.scale / 2;
    const halfHeight = this.#element.clientHeight / this.scale / 2;
    return {
      left: Math.max(this.x - halfWidth, 0),
      top: Math.max(this.y - halfHeight, 0),
      right: Math.min(this.x + halfWidth, this.#image.width),
      bottom: Math.min(this.y + halfHeight, this.#image.height),
    };
  }

  /** Fill the element with a region, which by default is the whole image. */
  fit([x, y, width, height] = [0, 0, this.#image.width, this.#image.height]) {
    this.x = x + width / 2;
    this.y = y + height / 2;
    this.scale = this.#scaleToFit(width, height);
    this.zoom(1);
  }

  /** Multiply the scale, keeping the point at this offset where it is. */
  zoom(factor, [x, y] = [0, 0]) {
    const minScale = Math.min(this.#scaleToFit(this.#image.width, this.#image.height), 1) / 2;
    const before = this.scale;
    this.scale = clamp(before * factor, minScale, MAX_SCALE);
    this.#pan(x - (x * this.scale) / before, y - (y * this.scale) / before);
  }

  #pointerDown(event) {
    this.#element.setPointerCapture(event.pointerId);
    this.#travelled = this.#pointers.size ? Infinity : 0; // a second finger is never a click
    this.#pointers.set(event.pointerId, this.#offsetOf(event));
  }

  #pointerMove(event) {
    const from = this.#pointers.get(event.pointerId);
    if (!from) return;
    const to = this.#offsetOf(event);
    const otherFinger = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    this.#pointers.set(event.pointerId, to);
    this.#travelled += distance(from, to);
    if (otherFinger)
      this.zoom((distance(to, otherFinger) || 1) / (distance(from, otherFinger) || 1), otherFinger);
    else this.#pan(to[0] - from[0], to[1] - from[1]);
  }

  #pointerEnd(event) {
    const wasDown = this.#pointers.delete(event.pointerId);
    if (!wasDown || this.#travelled > MAX_CLICK_TRAVEL || event.type !== "pointerup") return;
    const [x, y] = this.#offsetOf(event);
    this.#onClick(Math.floor(this.x + x / this.scale), Math.floor(this.y + y / this.scale));
  }

  #wheel(event) {
    event.preventDefault();
    const perDoubling = event.deltaMode ? WHEEL_LINES_PER_DOUBLING : WHEEL_PIXELS_PER_DOUBLING;
    this.zoom(2 ** (-event.deltaY / perDoubling), this.#offsetOf(event));
  }

  #keyDown(event) {
    const factor = ZOOM_KEYS[event.key];
    const direction = PAN_KEYS[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(factor || direction)) return;
    event.preventDefault();
    if (factor) this.zoom(factor);
    else this.#pan(KEY_PAN_STEP * direction[0], KEY_PAN_STEP * direction[1]);
  }

  #pan(x, y) {
    this.x = clamp(this.x - x / this.scale, 0, this.#image.width);
    this.y = clamp(this.y - y / this.scale, 0, this.#image.height);
    this.#onMove();
  }

  #scaleToFit(width, height) {
    return Math.min(this.#element.clientWidth / width, this.#element.clientHeight / height) || 1;
  }

  #offsetOf({ clientX, clientY }) {
    const box = this.#element.getBoundingClientRect();
    return [clientX - box.left - box.width / 2, clientY - box.top - box.height / 2];
  }
}
