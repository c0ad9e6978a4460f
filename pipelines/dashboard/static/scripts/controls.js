// The controls of a source's page: its field, the charts' range, and the chosen window.

import { address, choose } from "./address.js";
import { byId, el, fill } from "./dom.js";
import { filtered, groupWord, visible } from "./names.js";
import { known, loading } from "./server.js";
import { DAY, length, readTime, windowAt, zoneOf } from "./times.js";

const HOUR = 3_600_000;
const RANGES = [[HOUR, "hour"], [6 * HOUR, "6 hours"], [DAY, "day"], [7 * DAY, "week"], [30 * DAY, "30 days"]];
const ALL = 999_999_999_999_999;
const MAX_WAITING = 20;

// Presses of ← and → that came while the last one's window was loading.
let waiting = [];

const view = () => known.view;
// These keep the link's meaning when other rows or changes come.
const subject = () => ({ source: null, field: null, stream: view().stream.name, group: view().group ?? address().get("group") });

export function pick(start, parts = {}, gesture = null) {
  const { kind, from, to } = view().range;
  const outside = start < from || start >= to;
  const shift = outside ? Math.round((start - (from + to) / 2) / view().step) * view().step : 0;
  const range = kind === "around" || (kind === "fixed" && outside) ? { from: from + shift, to: to + shift } : {};
  choose({ ...subject(), window: start, ...range, ...parts }, gesture);
}

export function zoom(from, to) {
  choose({ ...subject(), range: null, from: Math.round(from), to: to == null ? null : Math.round(to) });
}

function zoomBy(factor) {
  const { range, window, first, end, step } = view();
  const within = window.start >= range.from && window.start < range.to;
  const middle = within && factor < 1 ? window.start + step / 2 : (range.from + range.to) / 2;
  const span = Math.max((range.to - range.from) * factor, 4 * step);
  const [least, most] = factor < 1 ? [range.from, range.to] : [Math.min(first, range.from), Math.max(end, range.to)];
  const from = Math.max(least, Math.min(middle - span / 2, most - span));
  zoom(from, Math.min(from + span, most));
}

function move(side) {
  if (loading()) waiting = [...waiting, side].slice(0, MAX_WAITING);
  else if (view().window[side] != null) pick(view().window[side], {}, "step");
}

function followLatest() {
  waiting = [];
  choose({ window: null, from: null, to: null });
}

function showStreams({ stream: current, streams }) {
  const kind = (stream) =>
    stream.calendar ? `${stream.calendar}s in ${zoneOf(stream)}` : stream.length ? `${length(stream.length)} windows` : "no window";
  const windows = (stream) => `${kind(stream)}${stream.grouped ? `, by ${groupWord(view())}` : ""}`;
  byId("subject").hidden = streams.length > 1;
  byId("streams").hidden = streams.length === 1;
  fill(byId("subject"), el("b", {}, filtered(current)), " · field ", el("b", {}, visible(current.field)), ` · ${windows(current)}`);
  fill(byId("streams"), streams.map((stream) =>
    el("option", { value: stream.name }, `${filtered(stream, 40)} · ${visible(stream.field, 40)} · ${windows(stream)}`),
  ));
  byId("streams").value = current.name;
}

function showRange({ range, stream, step, end }) {
  const asked = Number(address().get("range"));
  const preset = range.kind === "last" || range.kind === "final";
  // A range that cannot end now is not called the last hour.
  const name = (millis, text) => (millis === asked && range.kind === "final" ? `Final ${text} of rows` : `Last ${text}`);
  const others = preset && asked !== ALL && !RANGES.some(([millis]) => millis === asked) ? [[asked, length(asked)]] : [];
  const own = { around: "Around this window", fixed: "These times" }[range.kind];
  fill(
    byId("range"),
    own && el("option", { value: "own" }, own),
    el("option", { value: "" }, "Recent windows"),
    [...RANGES, ...others].map(([millis, text]) => el("option", { value: millis }, name(millis, text))),
    el("option", { value: ALL }, "All that is kept"),
  );
  byId("range").value = own ? "own" : preset ? asked : "";
  const named = { ...stream, length: step };
  const texts = { from: windowAt(named, range.from, true), to: windowAt(named, stream.calendar ? range.to - DAY : range.to, true) };
  for (const [id, text] of Object.entries(texts)) {
    if (byId(id).value === byId(id).defaultValue || (document.activeElement !== byId(id) && !byId(id).ariaInvalid)) byId(id).value = text;
    byId(id).defaultValue = text;
  }
  fill(byId("range-zone"), zoneOf(stream));
  byId("go").placeholder = `Go to ${windowAt(stream, end - step, stream.calendar)}`;
}

export function showControls(shown) {
  showStreams(shown);
  byId("ranges").hidden = byId("steps").hidden = !shown.range;
  if (!shown.range) return;
  showRange(shown);
  for (const side of ["earlier", "later"]) byId(side).ariaDisabled = String(shown.window[side] == null);
  byId("latest").ariaPressed = String(!shown.window.pinned);
  while (waiting.length && !loading()) move(waiting.shift());
}

// Hands `use` the time in the field when it has been typed, or says how to write one.
function onTyped(id, use) {
  const input = byId(id);
  input.addEventListener("change", () => {
    const { stream, range } = view();
    const time = readTime(input.value, stream, id === "to" ? range.from : range.to, id === "to");
    const wrong = input.value.trim() !== "" && Number.isNaN(time);
    input.ariaInvalid = wrong ? "true" : null;
    fill(byId("typing-error"), wrong && `“${visible(input.value, 40)}” is not a time. Write it like 2025-03-21 10:05, or 10:05.`);
    if (!wrong) use(Number.isNaN(time) ? null : time, range);
  });
}

onTyped("from", (from, range) => {
  const open = range.kind === "recent" || range.kind === "last";
  if (from == null) zoom(view().first, range.to);
  else zoom(from, from >= range.to ? from + range.to - range.from : open ? null : range.to);
});
onTyped("to", (to, range) => zoom(to != null && to <= range.from ? to - (range.to - range.from) : range.from, to));
onTyped("go", (time) => {
  byId("go").value = "";
  if (time != null) pick(time);
});

byId("earlier").addEventListener("click", () => move("earlier"));
byId("later").addEventListener("click", () => move("later"));
byId("latest").addEventListener("click", followLatest);
byId("zoom-in").addEventListener("click", () => zoomBy(0.5));
byId("zoom-out").addEventListener("click", () => zoomBy(2));
byId("streams").addEventListener("change", ({ target }) => choose({ ...subject(), stream: target.value }));
byId("range").addEventListener("change", ({ target: { value } }) => {
  // The recent windows are those around a chosen one, unless they are asked for by their times.
  const recent = !value && view().range.kind === "around" ? { from: view().end - 120 * view().step } : {};
  if (value !== "own") choose({ range: value || null, from: null, to: null, ...recent });
});
document.addEventListener("keydown", (event) => {
  const action = { ArrowLeft: () => move("earlier"), ArrowRight: () => move("later"), Escape: followLatest }[event.key];
  const taken = event.altKey || event.ctrlKey || event.metaKey || event.shiftKey || event.target.matches("input, select");
  if (action && !taken && view()?.range) {
    event.preventDefault();
    action();
  }
});
