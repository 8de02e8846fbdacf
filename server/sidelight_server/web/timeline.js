// A stretch of time as a bar: where there is footage, where something moved, and a cursor.

const MINUTE = 60_000;
const TICKS = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440].map((minutes) => minutes * MINUTE);
const TICK_ROOM = 80; // CSS pixels for each label
const KEY_STEPS = { ArrowLeft: -10_000, ArrowRight: 10_000, PageDown: -MINUTE, PageUp: MINUTE };
const PATCHY_SHARE = 0.02; // of a mark's time without footage

/** Join spans whose gaps would be too narrow to see, and add up the time that those gaps hide. */
export function joined(spans, longestGap) {
  const marks = [];
  for (const { start, end, frames, missing } of spans) {
    const last = marks.at(-1);
    if (last && start - last.end <= longestGap) {
      last.missing += Math.max(start - last.end, 0) + missing;
      last.frames += frames;
      last.end = end;
    } else {
      marks.push({ start, end, frames, missing });
    }
  }
  return marks;
}

export class TimelineBar {
  #element;
  #cursor = document.createElement("b");
  #start = 0;
  #end = 1;
  #at = null;

  /** `chosen` is given a time that is clicked, or stepped to with the keyboard. */
  constructor(element, chosen) {
    this.#element = element;
    element.onclick = ({ clientX }) => {
      const box = element.getBoundingClientRect();
      chosen(this.#start + ((clientX - box.left) / box.width) * (this.#end - this.#start));
    };
    element.onkeydown = (event) => {
      if (!KEY_STEPS[event.key]) return;
      event.preventDefault();
      chosen((this.#at ?? this.#start) + KEY_STEPS[event.key]);
    };
  }

  /** Times are milliseconds since 1970. */
  show(start, end, spans, events) {
    [this.#start, this.#end] = [start, end];
    const footage = joined(spans, (2 * (end - start)) / (this.#element.clientWidth || 1));
    const marks = [...footage.map((own) => this.#footageMark(own)), ...events.map((own) => this.#mark("moved", own))];
    const step = TICKS.find((own) => (own / (end - start)) * this.#element.clientWidth >= TICK_ROOM) ?? TICKS.at(-1);
    const zone = new Date(start).getTimezoneOffset() * MINUTE;
    for (let at = Math.ceil((start - zone) / step) * step + zone; at < end; at += step) {
      const tick = this.#mark("tick", { start: at });
      const isDay = step === TICKS.at(-1);
      tick.textContent = new Date(at).toLocaleString([], isDay ? { month: "short", day: "numeric" } : { timeStyle: "short" });
      marks.push(tick);
    }
    this.#element.replaceChildren(...marks, this.#cursor);
    this.cursor = this.#at;
  }

  set cursor(at) {
    this.#at = at;
    this.#cursor.hidden = at === null;
    this.#cursor.style.left = this.#share(at - this.#start);
    this.#element.ariaValueNow = at === null ? null : Math.round((100 * (at - this.#start)) / (this.#end - this.#start));
    this.#element.ariaValueText = at === null ? null : new Date(at).toLocaleString();
  }

  #footageMark(span) {
    const mark = this.#mark("footage", span);
    const share = span.missing / (span.end - span.start);
    if (share >= PATCHY_SHARE) {
      mark.classList.add("patchy");
      mark.title = `${Math.round(100 * share)}% of this stretch is missing`;
    }
    return mark;
  }

  #mark(kind, { start, end }) {
    const mark = document.createElement("i");
    const from = Math.max(start, this.#start);
    mark.className = kind;
    mark.style.left = this.#share(from - this.#start);
    if (end) mark.style.width = this.#share(Math.min(end, this.#end) - from);
    return mark;
  }

  #share(time) {
    return `${(100 * time) / (this.#end - this.#start)}%`;
  }
}
