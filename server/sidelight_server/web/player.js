// Plays one camera's live video on a canvas, and can tint the blocks that the camera coded.
//
// Each WebSocket message is one frame: the length of a JSON header in 4 bytes, that header, and a JPEG. The player
// acknowledges each frame once it is drawn. The server stays only a few frames ahead of that, so a slow browser
// misses frames and never falls behind.

import { webSocketUrl } from "./api.js";

const BLOCK_SIDE = 8; // pixels of the video
const RECONNECT_DELAY_MS = 1500;
const TINT = "rgb(255 181 71 / 42%)";

async function decodeMessage(data) {
  const headerEnd = 4 + new DataView(data).getUint32(0);
  const header = JSON.parse(new TextDecoder().decode(data.slice(4, headerEnd)));
  const picture = await createImageBitmap(
    new Blob([data.slice(headerEnd)], { type: "image/jpeg" }),
  );
  return { ...header, picture };
}

export class Player {
  #canvas;
  #camera;
  #socket = null;
  #width = 0;
  #reconnectTimer;
  #frame = null;
  #showsCodedBlocks = false;
  #track = "";

  constructor(canvas, camera) {
    this.#canvas = canvas;
    this.#camera = camera;
  }

  set showsCodedBlocks(isOn) {
    this.#showsCodedBlocks = isOn;
    this.#draw();
  }

  /** Choose "depth", "mask", or "" for the video alone. This restarts the stream. */
  set track(name) {
    const width = this.#width;
    this.#track = name;
    this.play(0);
    this.play(width);
  }

  /** Ask for frames that are at least this wide, in device pixels. A width of 0 stops the stream. */
  play(width) {
    if (width === this.#width) return;
    this.#width = width;
    clearTimeout(this.#reconnectTimer);
    this.#socket?.close();
    this.#socket = null;
    if (width) this.#connect();
  }

  #connect() {
    const path = `api/v1/cameras/${this.#camera}/live?width=${this.#width}&track=${this.#track}`;
    const socket = new WebSocket(webSocketUrl(path));
    this.#socket = socket;
    socket.binaryType = "arraybuffer";
    // Decoding is asynchronous, so each message waits for the one before it.
    let previousMessage = Promise.resolve();
    socket.onmessage = ({ data }) => {
      previousMessage = previousMessage
        .then(() => this.#receive(socket, data))
        .catch(() => socket.close());
    };
    socket.onclose = () => {
      if (socket === this.#socket)
        this.#reconnectTimer = setTimeout(() => this.#connect(), RECONNECT_DELAY_MS);
    };
  }

  async #receive(socket, data) {
    const frame = await decodeMessage(data);
    if (socket !== this.#socket) {
      frame.picture.close();
      return;
    }
    // A key frame has no block map. Keeping the previous one stops the tint from flashing.
    const previous = this.#frame;
    if (previous?.columns === frame.columns && previous.rows === frame.rows)
      frame.sent ??= previous.sent;
    previous?.picture.close();
    this.#frame = frame;
    this.#draw();
    socket.send("next");
  }

  #draw() {
    const frame = this.#frame;
    if (!frame) return;
    const canvas = this.#canvas;
    if (canvas.width !== frame.picture.width || canvas.height !== frame.picture.height) {
      canvas.width = frame.picture.width;
      canvas.height = frame.picture.height;
    }
    canvas.dataset.time = frame.time_us;
    canvas.dataset.scene = frame.scene_us;
    const context = canvas.getContext("2d");
    context.drawImage(frame.picture, 0, 0);
    if (this.#showsCodedBlocks && frame.sent) tintCodedBlocks(context, frame);
  }
}

/** `sent` is in base64, and has a bit for each block in raster order, the highest bit first. */
function tintCodedBlocks(context, { picture, width, columns, rows, sent }) {
  const blockMap = atob(sent);
  const side = (BLOCK_SIDE * picture.width) / width;
  const tintedSide = side >= BLOCK_SIDE ? side - 1 : side; // large blocks get a line between them
  context.fillStyle = TINT;
  for (let block = 0; block < rows * columns; block++) {
    if (blockMap.charCodeAt(block >> 3) & (128 >> (block & 7))) {
      context.fillRect(
        (block % columns) * side,
        Math.floor(block / columns) * side,
        tintedSide,
        tintedSide,
      );
    }
  }
}
