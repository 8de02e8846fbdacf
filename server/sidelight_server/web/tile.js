// One camera in the grid: its picture, its state, its statistics and its network paths.

import { hlsLink, snapshotUrl } from "./api.js";
import { BoostControls } from "./boosts.js";
import { cloneTemplate } from "./dom.js";
import { formatBitrate, formatBytes, formatLink, formatSeconds, formatTime } from "./format.js";
import { Player } from "./player.js";
import { PrivateRegionControls } from "./regions.js";

const WIDTH_STEP = 160; // device pixels; a smaller change of size does not restart the stream
const MAX_WIDTH = 8192; // the server's limit
const LOW_FRAME_RATE = 0.5; // below this many frames a second, the picture's age is shown
const ERROR_DURATION_MS = 8000;
const TRACK_LABELS = { "": "Video", depth: "Depth", mask: "Masks" };
const STATE_LABELS = { live: "Live", idle: "Waiting", "no-video": "No video", offline: "Offline" };

export class CameraTile {
  #isInViewport = false;
  #viewportObserver;
  #boosts;
  #regions;

  constructor(camera) {
    this.camera = camera;
    this.element = cloneTemplate("tile");
    this.element.dataset.name = camera;
    this.#find("canvas").setAttribute("aria-label", `Live video from ${camera}`);
    this.#find(".screen").href = `#camera=${camera}`;
    this.#find(".save").href = snapshotUrl(camera);
    this.#find(".recording").href = `#recording=${camera}`;
    this.#find(".hls").onclick = async () =>
      prompt("Open this address in VLC:", await hlsLink(camera));

    this.player = new Player(this.#find("canvas"), camera);
    this.#find(".track").onchange = ({ target }) => {
      this.player.track = target.value;
    };
    const onError = (error) => this.#showError(error);
    this.#boosts = new BoostControls(camera, this.#find(".stage"), this.#find(".boosts"), onError);
    this.#regions = new PrivateRegionControls(camera, this.element, onError);
    this.#find(".still").onclick = ({ target }) => this.#boosts.openStill(target);

    this.#viewportObserver = new IntersectionObserver((changes) => {
      this.#isInViewport = changes.at(-1).isIntersecting;
      this.fitStream();
    });
    this.#viewportObserver.observe(this.element);
  }

  /** Stream only while the tile can be seen, and at no more than the size at which it is seen. */
  fitStream() {
    const isVisible = this.#isInViewport && !document.hidden;
    const width = isVisible ? this.element.clientWidth * devicePixelRatio : 0;
    this.player.play(Math.min(Math.ceil(width / WIDTH_STEP) * WIDTH_STEP, MAX_WIDTH));
  }

  /** Show the camera as the API describes it. */
  update(camera) {
    this.title = camera.title;
    this.group = camera.group;
    this.#find("h2").textContent = camera.title;
    this.#showTrackChoices(camera.tracks);
    this.#showGroup(camera);
    this.#showState(camera);
    this.#showPaths(camera);
    this.#boosts.update(camera);
    this.#regions.update(camera);
    this.#showStatistics(camera);
    this.fitStream();
  }

  remove() {
    this.#viewportObserver.disconnect();
    this.player.play(0);
    this.element.remove();
  }

  #showTrackChoices(tracks) {
    const menu = this.#find(".track");
    const names = ["", ...tracks.toSorted()];
    menu.hidden = !tracks.length;
    if ([...menu.options].map(({ value }) => value).join() === names.join()) return;
    const selected = menu.value;
    menu.replaceChildren(
      ...names.map((name) => new Option(TRACK_LABELS[name], name, false, name === selected)),
    );
    if (menu.value !== selected) this.player.track = "";
  }

  #showGroup(camera) {
    this.#find(".group").hidden = !camera.group;
    this.#find(".group a").href = `#group=${camera.group}`;
    this.#find(".group a").textContent = `Group ${camera.group}.`;
    this.#find(".group span").textContent = groupText(camera);
  }

  #showState(camera) {
    const awaitsFirstFrame = camera.state === "live" && !camera.width;
    const label = STATE_LABELS[awaitsFirstFrame ? "idle" : camera.state];
    this.element.dataset.state = label.toLowerCase().replace(" ", "-");
    this.#find(".state").textContent = label;
    this.#find(".notice").textContent = noticeText(camera);
    this.#find(".spool").textContent = spoolText(camera);
    this.#find(".age").textContent = ageText(camera);
    this.#find(".save").hidden = !camera.width;
    this.#find(".still").hidden = !camera.online || camera.state === "no-video" || camera.one_way;
  }

  #showPaths({ paths, stats }) {
    this.#find(".losses").hidden = !paths.length;
    this.#find(".paths").replaceChildren(...paths.map(pathItem));
    this.#find(".recovery").textContent = recoveryText(stats);
  }

  #showStatistics(camera) {
    const hasVideo = camera.state === "live" && camera.stats.frames_per_second > 0;
    for (const [name, text] of Object.entries(statisticsTexts(camera))) {
      this.#find(`[data-figure=${name}]`).textContent = hasVideo ? text : "–";
    }
  }

  #showError(error) {
    this.#find(".fault").textContent = error.message;
    setTimeout(() => {
      this.#find(".fault").textContent = "";
    }, ERROR_DURATION_MS);
  }

  #find(selector) {
    return this.element.querySelector(selector);
  }
}

function statisticsTexts({ stats, width, height, link }) {
  return {
    bitrate: formatBitrate(stats.bits_per_second),
    fps: `${stats.frames_per_second.toFixed(1)} fps`,
    delay: formatSeconds(stats.delay_s),
    blocks: `${(100 * stats.blocks_sent).toFixed(1)}%`,
    size: `${width} × ${height}`,
    link: formatLink(link),
    trip: formatSeconds(stats.round_trip_s),
    late: String(stats.degraded_frames + stats.shed_frames),
  };
}

function spoolText({ online, stats }) {
  const sentences = [];
  if (online && stats.spool_frames) {
    sentences.push(`Catching up: ${stats.spool_frames} frames, ${formatBytes(stats.spool_bytes)}.`);
  }
  const dropped = stats.dropped_wz_frames + stats.dropped_key_frames;
  if (dropped) sentences.push(`Its spool was full, and ${dropped} frames were dropped.`);
  if (stats.damaged_spool_frames) {
    sentences.push(`Its spool was damaged, and ${stats.damaged_spool_frames} frames were lost.`);
  }
  return sentences.join(" ");
}

function groupText({ online, reference, stats }) {
  if (reference) return "This is a reference.";
  if (!online) return "";
  if (stats.spared_bits < 8) return "Joint decoding has saved nothing yet.";
  const liveVideoBits =
    8 * (stats.bytes_up + stats.bytes_down - stats.still_bytes - stats.backlog_bytes);
  const savedPercent = (100 * stats.spared_bits) / (liveVideoBits + stats.spared_bits);
  return `Joint decoding has saved ${formatBytes(Math.round(stats.spared_bits / 8))}, or ${savedPercent.toFixed(1)}%.`;
}

/** Return the text that is laid over the picture when there is no live video. */
function noticeText({ state, since, reason, width, last_frame, troubles }) {
  const age = last_frame ? `\nThis picture is from ${formatTime(last_frame)}.` : "";
  if (state === "no-video") return `${troubles.no_video}${age}`;
  if (state !== "offline") return width ? "" : "Waiting for the first frame";
  if (!since) return "Waiting for this camera to connect";
  return `Offline since ${formatTime(since)}: ${reason}${age}`;
}

/** The picture of a camera that sends few frames is old, and must not pass for the present. */
function ageText({ state, last_frame, stats }) {
  const sendsFewFrames =
    state === "idle" || (state === "live" && stats.frames_per_second < LOW_FRAME_RATE);
  return sendsFewFrames && last_frame ? `This picture is from ${formatTime(last_frame)}.` : "";
}

function pathItem({ number, link, alive, loss, round_trip_s }) {
  const meter = document.createElement("meter");
  Object.assign(meter, { low: 0.2, high: 0.4, optimum: 0, value: alive ? loss : 1 });
  meter.setAttribute("aria-label", `Loss on path ${number}`);
  const roundTrip = round_trip_s === null ? "one way" : formatSeconds(round_trip_s);
  const state = alive ? `${Math.round(100 * loss)}% lost, ${roundTrip}` : "silent";
  const item = document.createElement("li");
  item.append(`Path ${number}, ${formatLink(link)}`, meter, state);
  return item;
}

/** Say how much of what the paths lost was made good. */
function recoveryText({ recovered_symbols, lost_symbols, concealed_frames, frames }) {
  const sentences = [];
  const missing = recovered_symbols + lost_symbols;
  if (missing) sentences.push(`${recovered_symbols} of ${missing} missing packets recovered.`);
  if (concealed_frames) sentences.push(`${concealed_frames} of ${frames} frames concealed.`);
  return sentences.join(" ");
}
