// One camera in the grid: its picture, its state and its figures.

import { hlsLink, snapshotUrl } from "./api.js";
import { Boosts } from "./boosts.js";
import { bitrate, bytes, moment, seconds } from "./format.js";
import { linkName, showPaths } from "./paths.js";
import { Regions } from "./regions.js";
import { Player } from "./player.js";

const WIDTH_STEP = 160; // device pixels; a smaller change of size does not restart the stream
const TRACKS = { "": "Video", depth: "Depth", mask: "Masks" };
const STATES = { live: "Live", idle: "Waiting", "no-video": "No video", offline: "Offline" };
const WIDEST = 8192;
const SELDOM_FPS = 0.5;
const FAULT_SHOWN_MS = 8000;

function figures({ stats, width, height, link }) {
  return {
    bitrate: bitrate(stats.bits_per_second),
    fps: `${stats.frames_per_second.toFixed(1)} fps`,
    delay: seconds(stats.delay_s),
    blocks: `${(100 * stats.blocks_sent).toFixed(1)}%`,
    size: `${width} × ${height}`,
    link: linkName(link),
    trip: seconds(stats.round_trip_s),
    late: String(stats.degraded_frames + stats.shed_frames),
  };
}

function spoolWords({ online, stats }) {
  const dropped = stats.dropped_wz_frames + stats.dropped_key_frames;
  const damaged = stats.damaged_spool_frames && `Its spool was damaged, and ${stats.damaged_spool_frames} frames were lost.`;
  const waiting = online && stats.spool_frames && `Catching up: ${stats.spool_frames} frames, ${bytes(stats.spool_bytes)}.`;
  return [waiting, dropped && `Its spool was full, and ${dropped} frames were dropped.`, damaged].filter(Boolean).join(" ");
}

function groupWords({ online, reference, stats }) {
  if (reference) return "This is a reference.";
  if (!online || stats.spared_bits < 8) return online ? "Joint decoding has saved nothing yet." : "";
  const alone = 8 * (stats.bytes_up + stats.bytes_down - stats.still_bytes - stats.backlog_bytes) + stats.spared_bits;
  return `Joint decoding has saved ${bytes(Math.round(stats.spared_bits / 8))}, or ${((100 * stats.spared_bits) / alone).toFixed(1)}%.`;
}

function notice({ state, since, reason, width, last_frame, troubles }) {
  const picture = last_frame ? `\nThis picture is from ${moment(last_frame)}.` : "";
  if (state === "no-video") return `${troubles.no_video}${picture}`;
  if (state !== "offline") return width ? "" : "Waiting for the first frame";
  if (!since) return "Waiting for this camera to connect";
  return `Offline since ${moment(since)}: ${reason}${picture}`;
}

/** The picture of a camera that sends few frames is old, and must not pass for the present. */
function ageWords({ state, last_frame, stats }) {
  const isSeldom = state === "idle" || (state === "live" && stats.frames_per_second < SELDOM_FPS);
  return isSeldom && last_frame ? `This picture is from ${moment(last_frame)}.` : "";
}

export class Tile {
  #inView = false;
  #watcher;
  #boosts;
  #regions;

  constructor(name) {
    this.element = document.querySelector("#tile").content.firstElementChild.cloneNode(true);
    this.element.dataset.name = name;
    this.#part("canvas").setAttribute("aria-label", `Live video from ${name}`);
    this.#part(".screen").href = `#camera=${name}`;
    this.#part(".save").href = snapshotUrl(name);
    this.#part(".recording").href = `#recording=${name}`;
    this.#part(".hls").onclick = async () => prompt("Open this address in VLC:", await hlsLink(name));
    this.player = new Player(this.#part("canvas"), name);
    this.#part(".track").onchange = ({ target }) => (this.player.track = target.value);
    const report = (error) => {
      this.#part(".fault").textContent = error.message;
      setTimeout(() => (this.#part(".fault").textContent = ""), FAULT_SHOWN_MS);
    };
    this.#boosts = new Boosts(name, this.#part(".stage"), this.#part(".boosts"), report);
    this.#regions = new Regions(name, this.element, report);
    this.#part(".still").onclick = ({ target }) => this.#boosts.openStill(target);
    this.#watcher = new IntersectionObserver((changes) => {
      this.#inView = changes.at(-1).isIntersecting;
      this.fit();
    });
    this.#watcher.observe(this.element);
  }

  /** Stream only what can be seen, at no more than the size that it is seen. */
  fit() {
    const pixels = this.#inView && !document.hidden ? this.element.clientWidth * devicePixelRatio : 0;
    this.player.play(Math.min(Math.ceil(pixels / WIDTH_STEP) * WIDTH_STEP, WIDEST));
  }

  update(camera) {
    this.#part("h2").textContent = this.title = camera.title;
    this.#offer(camera.tracks);
    this.group = camera.group;
    this.#part(".group").hidden = !camera.group;
    Object.assign(this.#part(".group a"), { href: `#group=${camera.group}`, textContent: `Group ${camera.group}.` });
    this.#part(".group span").textContent = groupWords(camera);
    this.#part(".spool").textContent = spoolWords(camera);
    this.#part(".age").textContent = ageWords(camera);
    const flowing = camera.state === "live" && camera.stats.frames_per_second > 0;
    const state = STATES[camera.state === "live" && !camera.width ? "idle" : camera.state];
    this.element.dataset.state = state.toLowerCase().replace(" ", "-");
    this.#part(".state").textContent = state;
    this.#part(".notice").textContent = notice(camera);
    this.#part(".save").hidden = !camera.width;
    this.#part(".still").hidden = !camera.online || camera.state === "no-video" || camera.one_way;
    showPaths(this.#part(".losses"), camera);
    this.#boosts.update(camera);
    this.#regions.update(camera);
    for (const [name, text] of Object.entries(figures(camera))) {
      this.#part(`[data-figure=${name}]`).textContent = flowing ? text : "–";
    }
    this.fit();
  }

  remove() {
    this.#watcher.disconnect();
    this.player.play(0);
    this.element.remove();
  }

  #offer(tracks) {
    const [choice, names] = [this.#part(".track"), ["", ...tracks.toSorted()]];
    choice.hidden = !tracks.length;
    if ([...choice.options].map(({ value }) => value).join() === names.join()) return;
    const chosen = choice.value;
    choice.replaceChildren(...names.map((name) => new Option(TRACKS[name], name, false, name === chosen)));
    if (choice.value !== chosen) this.player.track = "";
  }

  #part(selector) {
    return this.element.querySelector(selector);
  }
}
