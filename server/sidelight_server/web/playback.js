// The view of one camera's recording: its timeline, its events, and a player that seeks by asking for a new clip.
//
// A role that may not export gets no clips, so it is shown a slideshow of single frames instead.
// Times are in milliseconds since 1970, by the server's clock.

import * as api from "./api.js";
import { byId, cloneTemplate, hasPermission } from "./dom.js";
import { formatSeconds, formatTime } from "./format.js";
import { joinSpans, TimelineBar } from "./timeline.js";

const MIN_CLIP_MS = 30_000;
const MAX_CLIP_MS = 600_000;
// The server goes through a whole clip before it sends any, and for some roles it transcodes it.
// Each clip's length is chosen so that this takes about so long.
const TARGET_WAIT_MS = 1500;
const MAX_PLAYED_GAP_MS = 1000; // a gap up to this is not worth a new clip
const SLOW_FRAME_MS = 500; // if frames last longer than this, a seek looks for the one that is showing
const OPENING_LEAD_MS = 30_000; // the view opens this long before the end of the footage
const EVENT_LEAD_MS = 2000;
const MAX_EVENT_CARDS = 24;
const EVENT_CARD_WIDTH = 320; // pixels
const REFRESH_INTERVAL_MS = 3000;
const SLIDE_INTERVAL_MS = 500;

const video = byId("footage");
const bar = new TimelineBar(byId("timeline"), seek);
// The state of the open recording, or null. Work that waits keeps its own reference, to notice that another has opened.
let current = null;

const timelineLengthMs = () => Number(byId("stretch").value);
const speed = () => Number(byId("speed").value);

/** Open a camera's recording. With no camera, close the view. */
export function showRecording(camera) {
  if (current?.camera === camera) return;
  current = camera ? newState(camera) : null;
  video.removeAttribute("src");
  video.removeAttribute("poster");
  video.load();
  bar.cursor = null;
  byId("events").replaceChildren();
  byId("playback-time").textContent = "";
  byId("download").hidden = true;
  if (current) refreshRecording().catch(() => {});
}

function newState(camera) {
  return {
    camera,
    present: null, // the server's time, once it is known
    timelineEnd: null, // with none, the timeline follows the present
    spans: [],
    eventCards: new Map(), // by start
    refreshedAt: -Infinity,
    clip: null,
    clipLengthMs: MIN_CLIP_MS,
  };
}

// The timeline and its events.

export async function refreshRecording({ force = false } = {}) {
  const opened = current;
  if (!opened) return;
  const refreshedAt = performance.now();
  if (!force && refreshedAt < opened.refreshedAt + REFRESH_INTERVAL_MS) return;
  opened.refreshedAt = refreshedAt;
  const lengthMs = timelineLengthMs();
  // It is the server's clock that counts, so the first request is only for that.
  opened.present ??= presentOf(await api.timeline(opened.camera, 0, 1));
  const start = (opened.timelineEnd ?? opened.present) - lengthMs;
  const timeline = await api.timeline(opened.camera, start, opened.timelineEnd);
  const isSuperseded = opened !== current || refreshedAt !== opened.refreshedAt;
  if (isSuperseded) return;
  showTimeline(timeline, lengthMs);
  if (!opened.clip) playLatest();
  else if (video.ended) playNext();
}

const presentOf = ({ now, latest }) => Math.max(Date.parse(now), Date.parse(latest ?? now));

function inMilliseconds({ start, end, frames, missing_s = 0 }) {
  return { start: Date.parse(start), end: Date.parse(end), frames, missing: 1000 * missing_s };
}

function showTimeline(timeline, lengthMs) {
  current.present = presentOf(timeline);
  current.spans = joinSpans(timeline.spans.map(inMilliseconds), MAX_PLAYED_GAP_MS);
  const events = timeline.events.map(inMilliseconds);
  const end = current.timelineEnd ?? current.present;
  const start = end - lengthMs;
  bar.show(start, end, current.spans, events);
  byId("stretch-words").textContent =
    `${formatTime(start)} to ${current.timelineEnd ? formatTime(end) : "now"}`;
  byId("later").disabled = current.timelineEnd === null;
  showEvents(events.slice(-MAX_EVENT_CARDS).reverse());
}

function showEvents(events) {
  const before = current.eventCards;
  const cards = events.map((event) => [event.start, eventCard(event)]);
  const isSame = cards.length === before.size && cards.every(([start]) => before.has(start));
  current.eventCards = new Map(cards);
  if (!isSame) byId("events").replaceChildren(...current.eventCards.values());
}

function eventCard({ start, end }) {
  const card = current.eventCards.get(start) ?? cloneTemplate("event");
  const picture = card.querySelector("img");
  const pictureTime = start + Math.min((end - start) / 2, 1000) + 1;
  if (!picture.src) picture.src = api.frameUrl(current.camera, pictureTime, EVENT_CARD_WIDTH);
  card.querySelector("span").textContent =
    `${formatTime(start)} · ${formatSeconds((end - start) / 1000)}`;
  card.onclick = () => seek(start - EVENT_LEAD_MS, start);
  return card;
}

/** Move the timeline by its own length: back for a direction of -1, and forward for 1. */
function pageTimeline(direction) {
  const end = (current.timelineEnd ?? current.present) + direction * timelineLengthMs();
  current.timelineEnd = end < current.present - REFRESH_INTERVAL_MS ? end : null;
  refreshRecording({ force: true });
}

// Playing.

function playLatest() {
  const span = current.spans.at(-1);
  if (span) play(Math.max(span.start, span.end - OPENING_LEAD_MS), span);
  else byId("playback-time").textContent = "Nothing is recorded in this stretch";
}

/** Play from `time`, but from no earlier than the start of the first span that goes on past `spanTime`. */
function seek(time, spanTime = time) {
  const span = current?.spans.find(({ end }) => end > spanTime + 1);
  if (span) play(Math.max(time, span.start), span);
}

/** Play what follows the clip that has just ended. */
function playNext() {
  const clip = current?.clip;
  if (!clip) return;
  // A clip's last frame may last past the end that was asked for.
  const playedMs = video.ended ? 1000 * video.duration : 0;
  const end = Math.max(clip.end, clip.start + playedMs);
  const span = current.spans.find((each) => each.end > end + 100);
  if (span) play(Math.max(end, span.start), span, { followsLastClip: true });
}

async function play(start, span, { followsLastClip = false } = {}) {
  const opened = current;
  const mayExport = hasPermission("export");
  const frameMs = (span.end - span.start) / Math.max(span.frames, 1);
  const lengthMs = Math.max(mayExport ? opened.clipLengthMs : MAX_CLIP_MS, 2 * frameMs);
  const clip = { start: Math.floor(start), end: Math.min(span.end, start + lengthMs) };
  opened.clip = clip;
  if (!mayExport) {
    showSlide(clip, clip.start + 1, { isRunning: true });
    return;
  }
  // A clip has only the frames captured in it, so it has to start with the one that is showing.
  if (!followsLastClip && start > span.start && frameMs > SLOW_FRAME_MS) {
    video.removeAttribute("src");
    video.load();
    clip.start = await captureTimeOfFrameAt(opened.camera, clip.start);
    if (current?.clip !== clip) return;
  }
  clip.requestedAt = performance.now();
  video.src = api.clipUrl(opened.camera, clip.start, clip.end);
  video.defaultPlaybackRate = speed();
  video.playbackRate = speed();
  video.play().catch(() => {});
  const downloadEnd = Math.min(span.end, start + Math.max(lengthMs, MAX_CLIP_MS));
  byId("download").href = api.clipUrl(opened.camera, clip.start, downloadEnd);
  byId("download").hidden = false;
  showPosition();
}

/** Return when the frame that was showing at a time was captured, or else that time. */
async function captureTimeOfFrameAt(camera, time) {
  const response = await fetch(api.frameUrl(camera, time, 1), { method: "HEAD" }).catch(() => null);
  return Date.parse(response?.headers.get("Sidelight-Time")) || time;
}

/** Choose the next clip's length from how long this one took to arrive. */
function adaptClipLength() {
  const clip = current?.clip;
  if (!clip?.requestedAt) return;
  const affordableMs =
    ((clip.end - clip.start) * TARGET_WAIT_MS) / (performance.now() - clip.requestedAt);
  current.clipLengthMs = Math.min(Math.max(affordableMs, MIN_CLIP_MS), MAX_CLIP_MS);
}

/** After a clip that was broken off, ask for the rest. One that never played stays as an error. */
function resumeAfterError() {
  if (current?.clip && video.currentTime > 1) seek(current.clip.start + 1000 * video.currentTime);
  showPosition();
}

/** Show one frame of a slideshow, and schedule the next unless it is paused. */
function showSlide(clip, time, { isRunning }) {
  if (current?.clip !== clip) return;
  clearTimeout(clip.slideTimer);
  if (time >= clip.end) {
    playNext();
    return;
  }
  clip.slideTime = time;
  clip.isSlideshowRunning = isRunning;
  video.poster = api.frameUrl(current.camera, time, Math.max(video.clientWidth, 1));
  if (isRunning) {
    const nextTime = time + SLIDE_INTERVAL_MS * speed();
    clip.slideTimer = setTimeout(
      () => showSlide(clip, nextTime, { isRunning: true }),
      SLIDE_INTERVAL_MS,
    );
  }
  showPosition();
}

function showPosition() {
  const clip = current?.clip;
  if (!clip) return;
  const time = clip.slideTime ?? clip.start + 1000 * video.currentTime;
  const isPlaying = clip.isSlideshowRunning ?? !video.paused;
  video.dataset.at = time;
  bar.cursor = time;
  byId("playback-time").textContent = video.error ? "This part cannot be played" : formatTime(time);
  byId("pause").textContent = isPlaying ? "Pause" : "Play";
}

function togglePause() {
  const clip = current.clip;
  if (clip?.slideTime) showSlide(clip, clip.slideTime, { isRunning: !clip.isSlideshowRunning });
  else if (video.ended) seek(clip.start);
  else if (video.paused) video.play().catch(() => {});
  else video.pause();
}

video.ontimeupdate = showPosition;
video.onplay = showPosition;
video.onpause = showPosition;
video.onloadedmetadata = adaptClipLength;
video.onerror = resumeAfterError;
video.onended = playNext;
video.onclick = togglePause;
byId("pause").onclick = togglePause;
byId("speed").onchange = () => {
  video.playbackRate = speed();
};
byId("earlier").onclick = () => pageTimeline(-1);
byId("later").onclick = () => pageTimeline(1);
byId("stretch").onchange = () => refreshRecording({ force: true });
