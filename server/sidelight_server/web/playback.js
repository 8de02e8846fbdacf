// One camera's recording: its timeline, its events, and a player that seeks by asking for a new clip.

import * as api from "./api.js";
import { may, moment, seconds } from "./format.js";
import { joined, TimelineBar } from "./timeline.js";

const SHORTEST_CLIP_MS = 30_000;
const LONGEST_CLIP_MS = 600_000;
// The server goes through a whole clip before it sends any, and for some roles codes it again.
// Each clip's length is chosen so that this takes about so long.
const WAIT_MS = 1500;
const PLAYED_THROUGH_MS = 1000; // a shorter gap is not worth a new clip
const SLOW_FRAME_MS = 500;
const BEFORE_EVENT_MS = 2000;
const EVENTS_SHOWN = 24;
const REFRESH_MS = 3000;
const STEP_MS = 500;
const find = (id) => document.getElementById(id);
const video = find("footage");
const bar = new TimelineBar(find("timeline"), seek);
const inMs = ({ start, end, frames, missing_s = 0 }) => ({ start: Date.parse(start), end: Date.parse(end), frames, missing: 1000 * missing_s });
let open = null;

/** With no name, the view is closed. */
export function showRecording(name) {
  if (open?.name === name) return;
  // With no `end`, the stretch that is shown follows the present.
  open = name ? { name, end: null, spans: [], clip: null, clipMs: SHORTEST_CLIP_MS, cards: new Map(), askedAt: -Infinity } : null;
  for (const source of ["src", "poster"]) video.removeAttribute(source);
  video.load();
  bar.cursor = null;
  find("events").replaceChildren();
  find("playback-time").textContent = "";
  find("download").hidden = true;
  if (open) refreshRecording().catch(() => {});
}

export async function refreshRecording(force = false) {
  const own = open;
  if (!own || (!force && performance.now() < own.askedAt + REFRESH_MS)) return;
  const askedAt = (own.askedAt = performance.now());
  const length = Number(find("stretch").value);
  // The server's clock counts, not this one's, so the first question is only about that.
  own.present ??= presentIn(await api.timeline(own.name, 0, 1));
  const found = await api.timeline(own.name, (own.end ?? own.present) - length, own.end);
  if (own !== open || askedAt !== own.askedAt) return;
  [own.present, own.spans] = [presentIn(found), joined(found.spans.map(inMs), PLAYED_THROUGH_MS)];
  const end = own.end ?? own.present;
  bar.show(end - length, end, own.spans, found.events.map(inMs));
  find("stretch-words").textContent = `${moment(end - length)} to ${own.end ? moment(end) : "now"}`;
  find("later").disabled = own.end === null;
  showEvents(found.events.map(inMs).slice(-EVENTS_SHOWN).reverse());
  if (!own.clip) {
    const last = own.spans.at(-1);
    if (last) play(Math.max(last.start, last.end - 30_000), last);
    else find("playback-time").textContent = "Nothing is recorded in this stretch";
  } else if (video.ended) playOn();
}

const presentIn = ({ now, latest }) => Math.max(Date.parse(now), Date.parse(latest ?? now));

function showEvents(events) {
  const cards = events.map(({ start, end }) => {
    const card = open.cards.get(start) ?? find("event").content.firstElementChild.cloneNode(true);
    const picture = card.querySelector("img");
    if (!picture.src) picture.src = api.frameUrl(open.name, start + Math.min((end - start) / 2, 1000) + 1, 320);
    card.querySelector("span").textContent = `${moment(start)} · ${seconds((end - start) / 1000)}`;
    card.onclick = () => seek(start - BEFORE_EVENT_MS, start);
    return [start, card];
  });
  const isSame = cards.length === open.cards.size && cards.every(([start]) => open.cards.has(start));
  open.cards = new Map(cards);
  if (!isSame) find("events").replaceChildren(...open.cards.values());
}

/** Plays from the first footage at or after the time. */
function seek(time, within = time) {
  const span = open?.spans.find(({ end }) => end > within + 1);
  if (span) play(Math.max(time, span.start), span);
}

async function play(start, span, isPlayingOn = false) {
  const own = open;
  const frameMs = (span.end - span.start) / Math.max(span.frames, 1);
  const length = Math.max(may("export") ? own.clipMs : LONGEST_CLIP_MS, 2 * frameMs);
  const clip = { start: Math.floor(start), end: Math.min(span.end, start + length) };
  own.clip = clip;
  if (!may("export")) return step(clip, clip.start + 1, true);
  // A clip has only the frames captured in it, so it has to start with the one that is showing.
  if (!isPlayingOn && start > span.start && frameMs > SLOW_FRAME_MS) {
    video.removeAttribute("src");
    video.load();
    clip.start = await captureTime(own.name, clip.start);
    if (open?.clip !== clip) return;
  }
  clip.askedAt = performance.now();
  video.src = api.clipUrl(own.name, clip.start, clip.end);
  video.playbackRate = video.defaultPlaybackRate = Number(find("speed").value);
  video.play().catch(() => {});
  find("download").href = api.clipUrl(own.name, clip.start, Math.min(span.end, start + Math.max(length, LONGEST_CLIP_MS)));
  find("download").hidden = false;
  showTime();
}

/** Returns when the frame that was showing at a time was captured, or else that time. */
async function captureTime(name, time) {
  const response = await fetch(api.frameUrl(name, time, 1), { method: "HEAD" }).catch(() => null);
  return Date.parse(response?.headers.get("Sidelight-Time")) || time;
}

function chooseClipLength() {
  const clip = open?.clip;
  if (!clip?.askedAt) return;
  const affordable = ((clip.end - clip.start) * WAIT_MS) / (performance.now() - clip.askedAt);
  open.clipMs = Math.min(Math.max(affordable, SHORTEST_CLIP_MS), LONGEST_CLIP_MS);
}

/** After a clip that was broken off, asks for the rest. One that never played stays as an error. */
function recover() {
  if (open?.clip && video.currentTime > 1) seek(open.clip.start + 1000 * video.currentTime);
  showTime();
}

/** A role that may not export gets no clips, so it is shown one frame after another. */
function step(clip, at, goesOn) {
  if (open?.clip !== clip) return;
  clearTimeout(clip.timer);
  if (at >= clip.end) return playOn();
  Object.assign(clip, { at, goesOn });
  video.poster = api.frameUrl(open.name, at, Math.max(video.clientWidth, 1));
  if (goesOn) clip.timer = setTimeout(step, STEP_MS, clip, at + STEP_MS * Number(find("speed").value), true);
  showTime();
}

function playOn() {
  if (!open?.clip) return;
  // A clip's last frame may last past the end that was asked for.
  const end = Math.max(open.clip.end, open.clip.start + 1000 * (video.ended ? video.duration : 0));
  const span = open.spans.find((own) => own.end > end + 100);
  if (span) play(Math.max(end, span.start), span, true);
}

function showTime() {
  if (!open?.clip) return;
  const at = open.clip.at ?? open.clip.start + 1000 * video.currentTime;
  bar.cursor = video.dataset.at = at;
  find("playback-time").textContent = video.error ? "This part cannot be played" : moment(at);
  find("pause").textContent = open.clip.goesOn ?? !video.paused ? "Pause" : "Play";
}

function move(way) {
  const end = (open.end ?? open.present) + way * Number(find("stretch").value);
  open.end = end < open.present - REFRESH_MS ? end : null;
  refreshRecording(true);
}

video.ontimeupdate = video.onplay = video.onpause = showTime;
video.onloadedmetadata = chooseClipLength;
video.onerror = recover;
video.onended = playOn;
video.onclick = find("pause").onclick = () => {
  if (open.clip?.at) step(open.clip, open.clip.at, !open.clip.goesOn);
  else if (video.ended) seek(open.clip.start);
  else if (video.paused) video.play().catch(() => {});
  else video.pause();
};
find("speed").onchange = () => (video.playbackRate = Number(find("speed").value));
find("earlier").onclick = () => move(-1);
find("later").onclick = () => move(1);
find("stretch").onchange = () => refreshRecording(true);
