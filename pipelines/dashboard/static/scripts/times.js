// Times as the page writes and reads them. They are UTC, as in the rows, but a calendar's windows
// go by their local dates. A `stream` is anything with a length, a calendar, a zone and its offset.

import { el, fill } from "./dom.js";
import { visible } from "./names.js";

export const DAY = 86_400_000;
const UNITS = [[DAY, "d"], [3_600_000, "h"], [60_000, "min"], [1000, "s"], [1, "ms"]];
// Stands for a stream where there is none.
export const SECONDS = { length: 1000 };

// The server's clock decides what is old, since the reader's may be wrong.
let skew = 0;
export const setClock = (serverNow) => (skew = serverNow - Date.now());
export const now = () => Date.now() + skew;

export function length(millis) {
  const [size, unit] = UNITS.find(([size]) => millis % size === 0);
  return `${millis / size} ${unit}`;
}

export function age(millis) {
  const [size, unit] = UNITS.slice(0, -1).find(([size]) => millis >= 2 * size) ?? [1000, "s"];
  return `${Math.max(0, Math.floor(millis / size)).toLocaleString("en-US")} ${unit}`;
}

// The time that has passed since then. It goes on counting when the server is gone.
export const elapsed = (since) => el("span", { className: "age", data: { since } }, age(now() - since));
// It allows for clocks that differ a little.
export const isOpen = ({ end }) => end > now() + 5000;
export const ago = (end) => (isOpen({ end }) ? "still open" : [elapsed(end), " ago"]);
export const ended = (end) => (isOpen({ end }) ? "is still open" : ["ended ", ago(end)]);

setInterval(() => {
  for (const node of document.querySelectorAll(".age")) fill(node, age(now() - node.dataset.since));
}, 1000);

export const date = (millis) => new Date(millis).toISOString().slice(0, 10);

// `step` is the finest difference that has to show.
export const clock = (millis, step) =>
  new Date(millis).toISOString().slice(11, step % 60_000 === 0 ? 16 : step % 1000 === 0 ? 19 : 23);

const finest = (...times) => UNITS.find(([size]) => times.every((time) => time % size === 0))[0];

// The date is left out when it is today's, unless it is to be `whole`.
function moment(millis, step, whole) {
  const precision = finest(millis, step);
  if (precision === DAY) return date(millis);
  return `${!whole && date(millis) === date(now()) ? "" : `${date(millis)} `}${clock(millis, precision)}`;
}

// Returns the local date of a calendar window's edge. The rounding absorbs daylight saving time.
const localDay = (stream, millis) => Math.round((millis + stream.offset) / DAY) * DAY;

export const zoneOf = (stream) => (stream.calendar ? visible(stream.timezone, 40) : "UTC");

// Returns the name of the window that starts at `start`.
export function windowAt(stream, start, whole = false) {
  if (!stream.calendar) return moment(start, stream.length || 1000, whole);
  return date(localDay(stream, start)).slice(0, stream.calendar === "month" ? 7 : 10);
}

// Returns the name of one window, or of a run of windows.
export function windowSpan(stream, start, end) {
  if (stream.calendar) {
    const [first, last] = [windowAt(stream, start), windowAt(stream, end - DAY)];
    return first === last ? first : `${first} – ${last}`;
  }
  const precision = finest(start, end, stream.length || 1000);
  return `${moment(start, precision)} – ${date(start) === date(end) ? clock(end, precision) : moment(end, precision, true)}`;
}

// A time of the wall clock, to the second.
export const instant = (millis, zone = " UTC") => moment(millis - (millis % 1000), 60_000) + zone;

// Returns how far the stream's zone is ahead of UTC then.
function offsetAt({ timezone, offset }, time) {
  try {
    const local = new Date(time).toLocaleString("sv", { timeZone: timezone });
    return Date.parse(`${local.replace(" ", "T")}Z`) - Math.floor(time / 1000) * 1000;
  } catch {
    return offset;
  }
}

const TYPED = /^(?:(\d{4}-\d\d)(-\d\d)?)?[ T]*(?:(\d\d?):(\d\d)(?::(\d\d(?:\.\d{1,3})?))?)? *(Z|UTC|[+-]\d\d:?\d\d)?$/i;

// Returns the time that was typed, or NaN. A bare time of day is the last before `near`, or with
// `later` the first after it. A calendar's date is its local noon.
export function readTime(text, stream, near, later = false) {
  const [, month, day = "-01", hours, minutes, seconds = "0", zone = ""] = TYPED.exec(text.trim()) ?? [];
  if ((!month && !hours) || hours > 23 || minutes > 59 || seconds >= 60) return NaN;
  const midnight = month ? Date.parse(month + day) : 0;
  if (month && (Number.isNaN(midnight) || date(midnight) !== month + day)) return NaN;
  const local = stream.calendar && !zone ? offsetAt(stream, month ? midnight + DAY / 2 : near) : 0;
  const offset = /^[+-]/.test(zone) ? `${zone[0]}1` * (60 * zone.slice(1, 3) + +zone.slice(-2)) * 60_000 : local;
  const ofDay = hours ? Math.round(1000 * (3600 * hours + 60 * minutes + +seconds)) : stream.calendar ? DAY / 2 : 0;
  const time = midnight + ofDay - offset;
  if (month) return time;
  return time + DAY * (later ? Math.floor((near - time) / DAY) + 1 : Math.ceil((near - time) / DAY) - 1);
}
