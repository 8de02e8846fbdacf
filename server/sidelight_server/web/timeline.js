// Draws a stretch of time as a bar: where there is footage, where something moved, and a cursor.
// Times are in milliseconds since 1970.

const MINUTE_MS = 60_000;
const DAY_MS = 1440 * MINUTE_MS;
const TICK_INTERVALS_MS = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440].map(
  (minutes) => minutes * MINUTE_MS,
);
const MIN_TICK_SPACING = 80; // CSS pixels, which a label needs
const MIN_VISIBLE_GAP = 2; // CSS pixels
const KEY_STEPS_MS = {
  ArrowLeft: -10_000,
  ArrowRight: 10_000,
  PageDown: -MINUTE_MS,
  PageUp: MINUTE_MS,
};
const PATCHY_SHARE = 0.02; // a span is drawn as patchy if this much of its time has no footage

/** Join spans whose gaps are at most so long, and add up in `missing` the time that those gaps hide. */
export function joinSpans(spans, maxGapMs) {
  const joined = [];
  for (const { start, end, frames, missing } of spans) {
    const last = joined.at(-1);
    if (last && start - last.end <= maxGapMs) {
      last.missing += Math.max(start - last.end, 0) + missing;
      last.frames += frames;
      last.end = end;
    } else {
      joined.push({ start, end, frames, missing });
    }
  }
  return joined;
}

export class TimelineBar {
  #element;
  #cursor = document.createElement("b");
  #start = 0;
  #end = 1;
  #cursorTime = null;

  /** `onSeek` is given a time that is clicked, or stepped to with the keyboard. */
  constructor(element, onSeek) {
    this.#element = element;
    element.onclick = ({ clientX }) => {
      const box = element.getBoundingClientRect();
      onSeek(this.#start + ((clientX - box.left) / box.width) * (this.#end - this.#start));
    };
    element.onkeydown = (event) => {
      const stepMs = KEY_STEPS_MS[event.key];
      if (!stepMs) return;
      event.preventDefault();
      onSeek((this.#cursorTime ?? this.#start) + stepMs);
    };
  }

  show(start, end, spans, events) {
    this.#start = start;
    this.#end = end;
    const invisibleGapMs = (MIN_VISIBLE_GAP * (end - start)) / (this.#element.clientWidth || 1);
    const footageMarks = joinSpans(spans, invisibleGapMs).map((span) => this.#footageMark(span));
    const motionMarks = events.map((event) => this.#mark("moved", event));
    this.#element.replaceChildren(...footageMarks, ...motionMarks, ...this.#ticks(), this.#cursor);
    this.cursor = this.#cursorTime;
  }

  /** Move the cursor to a time, or hide it with null. */
  set cursor(time) {
    this.#cursorTime = time;
    this.#cursor.hidden = time === null;
    this.#cursor.style.left = this.#cssLength(time - this.#start);
    const percent = Math.round((100 * (time - this.#start)) / (this.#end - this.#start));
    this.#element.ariaValueNow = time === null ? null : percent;
    this.#element.ariaValueText = time === null ? null : new Date(time).toLocaleString();
  }

  /** Return labels at round local times, as close together as there is room for. */
  #ticks() {
    const spacingOf = (intervalMs) =>
      (intervalMs / (this.#end - this.#start)) * this.#element.clientWidth;
    const intervalMs =
      TICK_INTERVALS_MS.find((each) => spacingOf(each) >= MIN_TICK_SPACING) ?? DAY_MS;
    const format =
      intervalMs === DAY_MS ? { month: "short", day: "numeric" } : { timeStyle: "short" };
    const zoneOffsetMs = new Date(this.#start).getTimezoneOffset() * MINUTE_MS;
    const first = Math.ceil((this.#start - zoneOffsetMs) / intervalMs) * intervalMs + zoneOffsetMs;
    const ticks = [];
    for (let time = first; time < this.#end; time += intervalMs) {
      const tick = this.#mark("tick", { start: time });
      tick.textContent = new Date(time).toLocaleString([], format);
      ticks.push(tick);
    }
    return ticks;
  }

  #footageMark(span) {
    const mark = this.#mark("footage", span);
    const missingShare = span.missing / (span.end - span.start);
    if (missingShare >= PATCHY_SHARE) {
      mark.classList.add("patchy");
      mark.title = `${Math.round(100 * missingShare)}% of this stretch is missing`;
    }
    return mark;
  }

  #mark(className, { start, end }) {
    const mark = document.createElement("i");
    const visibleStart = Math.max(start, this.#start);
    mark.className = className;
    mark.style.left = this.#cssLength(visibleStart - this.#start);
    if (end) mark.style.width = this.#cssLength(Math.min(end, this.#end) - visibleStart);
    return mark;
  }

  #cssLength(durationMs) {
    return `${(100 * durationMs) / (this.#end - this.#start)}%`;
  }
}
