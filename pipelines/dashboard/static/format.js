// Numbers and times as the page writes them. Times are UTC, as in the rows, but a calendar's
// windows go by their local dates.

import { visible } from "./names.js";

const DAY = 86_400_000;
const UNITS = [[DAY, "d"], [3_600_000, "h"], [60_000, "min"], [1000, "s"], [1, "ms"]];
const formatter = (options) => new Intl.NumberFormat("en-US", options).format;
const whole = formatter({ maximumFractionDigits: 0 });
const small = formatter({ maximumSignificantDigits: 3 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 4 });

export function number(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return value.toExponential(2).replace("+", "");
  if (size >= 1e7) return compact(value);
  return size >= 100 ? whole(value) : small(value);
}

export const short = (value) => (Math.abs(value) >= 1e3 && Math.abs(value) < 1e15 ? compact(value) : number(value));

export function percent(share) {
  if (share == null) return "–";
  if (share > 0 && share < 0.0001) return "<0.01%";
  const digits = share === 0 || share === 1 ? 0 : share < 0.01 ? 2 : share < 0.1 || share > 0.99 ? 1 : 0;
  return `${(100 * share).toFixed(digits)}%`;
}

// A row from a Beam pipeline does not state its confidence.
export const intervalName = (confidence) => (confidence ? `${+(100 * confidence).toFixed(4)}% interval` : "interval");

export function range([, lower, upper, exact], write = number) {
  if (exact) return "exact";
  if (lower == null && upper == null) return "no bounds";
  if (upper == null) return `at least ${write(lower)}`;
  if (lower == null) return `at most ${write(upper)}`;
  return write(lower) === write(upper) ? "estimated" : `${write(lower)} to ${write(upper)}`;
}

export function length(millis) {
  const [size, unit] = UNITS.find(([size]) => millis % size === 0);
  return `${millis / size} ${unit}`;
}

export function age(millis) {
  const [size, unit] = UNITS.slice(0, -1).find(([size]) => millis >= 2 * size) ?? [1000, "s"];
  return `${Math.max(0, Math.floor(millis / size))} ${unit}`;
}

export const date = (millis) => new Date(millis).toISOString().slice(0, 10);

// `step` is the finest difference that has to show.
export const clock = (millis, step) =>
  new Date(millis).toISOString().slice(11, step % 60_000 === 0 ? 16 : step % 1000 === 0 ? 19 : 23);

const finest = (...times) => UNITS.find(([size]) => times.every((time) => time % size === 0))[0];

// The date is left out when it is today's.
export function moment(millis, step) {
  const precision = finest(millis, step);
  if (precision === DAY) return date(millis);
  return `${date(millis) === date(Date.now()) ? "" : `${date(millis)} `}${clock(millis, precision)}`;
}

export function span(start, end, step) {
  const precision = finest(start, end, step);
  const sameDay = date(start) === date(end);
  return `${moment(start, precision)} – ${sameDay ? clock(end, precision) : moment(end, precision)}`;
}

// Returns the local date of a calendar window's edge. The rounding absorbs daylight saving time.
export const localDay = (stream, millis) => Math.round((millis + stream.offset) / DAY) * DAY;

export const groupWord = (view) => (view.by === "@partition" ? "partition" : "group");
export const groupName = (view, group, limit = 40) => `${groupWord(view)} ${visible(group, limit)}`;

export const quietText = (view, groups) =>
  `No records lately in ${groups.slice(0, 3).map((group) => groupName(view, group)).join(", ")}${groups.length > 3 ? " and others" : ""}`;

export const zoneOf = (stream) => (stream.calendar ? visible(stream.timezone, 40) : "UTC");

// Returns the name of the window that starts at `start`.
export function windowAt(stream, start, step = stream.length) {
  if (!stream.calendar) return moment(start, step);
  return date(localDay(stream, start)).slice(0, stream.calendar === "month" ? 7 : 10);
}

// Returns the name of one window, or of a run of windows.
export function windowSpan(stream, start, end) {
  if (!stream.calendar) return span(start, end, stream.length);
  const [first, last] = [windowAt(stream, start), windowAt(stream, end - DAY)];
  return first === last ? first : `${first} – ${last}`;
}
