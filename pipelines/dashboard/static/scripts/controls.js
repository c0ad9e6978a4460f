// The controls of a source's page: its field, the charts' range, and the chosen window.

import { address, choose, seriesOf } from "./address.js";
import { byId, el, fill, joined } from "./dom.js";
import { filtered, groupedBy, visible } from "./names.js";
import { known, loading } from "./server.js";
import { DAY, length, now, readTime, windowAt, zoneOf } from "./times.js";

const HOUR = 3_600_000;
const RANGES = [[HOUR, "hour"], [6 * HOUR, "6 hours"], [DAY, "day"], [7 * DAY, "week"], [30 * DAY, "30 days"]];
const ALL = 999_999_999_999_999;
const MAX_WAITING = 20;

// Presses of ← and → that came while an address was loading. They hold for that address alone.
let waiting = { hash: null, sides: [] };
// The address that the typed times were last shown for.
let shownHash = null;

const view = () => known.view;

// The view may be of an earlier address, so a control starts from what the address says.
const subject = () => (address().has("stream") || loading() ? {} : seriesOf(view()));
const ends = () => ["from", "to"].map((end) => (loading() && Number(address().get(end))) || view().range[end]);

export function pick(start, parts = {}, gesture = null) {
  const { kind, from, to } = view().range;
  const outside = start < from || start >= to;
  const shift = outside ? Math.round((start - (from + to) / 2) / view().step) * view().step : 0;
  const range = !loading() && (kind === "around" || (kind === "fixed" && outside)) ? { from: from + shift, to: to + shift } : {};
  choose({ ...subject(), window: start, ...range, ...parts }, gesture);
}

export function zoom(from, to) {
  choose({ ...subject(), range: null, from: Math.round(from), to: to == null ? null : Math.round(to) });
}

function zoomBy(factor) {
  const { window, first, end, step } = view();
  const range = { from: ends()[0], to: ends()[1] };
  const within = window.start >= range.from && window.start < range.to;
  const middle = within && factor < 1 ? window.start + step / 2 : (range.from + range.to) / 2;
  const span = Math.max((range.to - range.from) * factor, 4 * step);
  const [least, most] = factor < 1 ? [range.from, range.to] : [Math.min(first, range.from), Math.max(end, range.to)];
  const from = Math.max(least, Math.min(middle - span / 2, most - span));
  zoom(from, Math.min(from + span, most));
}

function move(side) {
  const sides = waiting.hash === location.hash ? waiting.sides : [];
  if (side && sides.length < MAX_WAITING) sides.push(side);
  while (sides.length && !loading()) {
    const start = view().window[sides.shift()];
    if (start != null) pick(start, {}, "step");
  }
  waiting = { hash: location.hash, sides };
}

const followLatest = () => choose({ window: null, from: null, to: null });

// Setting the same value again would disturb a list that is open.
function select(id, value) {
  if (byId(id).value !== value) byId(id).value = value;
}

function showStreams({ stream: current, streams, step }) {
  const kind = (stream) =>
    stream.calendar ? `${stream.calendar}s in ${zoneOf(stream)}` : stream.length ? `${length(stream.length)} windows` : "no window";
  const slide = (stream) => (stream.name === current.name && !stream.calendar && step < stream.length ? ` every ${length(step)}` : "");
  const windows = (stream) => `${kind(stream)}${slide(stream)}${stream.grouped ? `, by ${groupedBy(view())}` : ""}`;
  // A long name would push what tells the options apart out of sight.
  const long = current.source.length > 24;
  const named = (stream) => (long ? stream.where.length > 0 && visible(stream.where.join(" and "), 60) : filtered(stream));
  byId("subject").hidden = streams.length > 1 && !long;
  byId("streams").hidden = streams.length === 1;
  fill(byId("subject"), el("b", {}, filtered(current)), streams.length === 1 && [" · field ", el("b", {}, visible(current.field)), ` · ${windows(current)}`]);
  fill(byId("streams"), streams.map((stream) =>
    el("option", { value: stream.name }, joined([named(stream), visible(stream.field, 40), windows(stream)], " · ")),
  ));
  select("streams", current.name);
}

function showRange({ range, stream, step }) {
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
  select("range", own ? "own" : preset ? String(asked) : "");
  const named = { ...stream, length: step };
  const texts = { from: windowAt(named, range.from, true), to: windowAt(named, stream.calendar ? range.to - DAY : range.to, true) };
  if (shownHash !== location.hash) for (const id of ["from", "to", "go"]) refuse(byId(id), false);
  shownHash = location.hash;
  for (const [id, text] of Object.entries(texts)) {
    // What is being typed is left alone. What has been entered is written out.
    const input = byId(id);
    if (input.dataset.typing || input.ariaInvalid || input.value === text) continue;
    const selected = document.activeElement === input && input.selectionEnd - input.selectionStart === input.value.length;
    input.value = text;
    if (selected) input.select();
  }
  fill(byId("range-zone"), zoneOf(stream));
}

export function showControls(shown) {
  showStreams(shown);
  byId("ranges").hidden = byId("steps").hidden = !shown.range;
  if (!shown.range) return;
  showRange(shown);
  for (const side of ["earlier", "later"]) byId(side).ariaDisabled = String(shown.window[side] == null);
  byId("latest").ariaPressed = String(!shown.window.pinned);
  move(null);
}

function refuse(input, wrong) {
  input.ariaInvalid = wrong ? "true" : null;
  fill(byId("typing-error"), wrong && `“${visible(input.value, 40)}” is not a time. Write it like 2025-03-21 10:05, or 10:05.`);
}

// Hands `use` the time in the field when it has been entered, or null if it is empty.
function onTyped(id, use) {
  const input = byId(id);
  input.addEventListener("input", () => (input.dataset.typing = "true"));
  input.addEventListener("blur", () => delete input.dataset.typing);
  input.addEventListener("change", () => {
    const [from, to] = ends();
    // A bare time is the one nearest to the range that is not in the future.
    const latest = Math.max(to, Math.min((from + to + DAY) / 2, now()));
    const time = readTime(input.value, view().stream, id === "to" ? from : latest + 1, id === "to");
    const wrong = input.value.trim() !== "" && Number.isNaN(time);
    refuse(input, wrong);
    delete input.dataset.typing;
    if (!wrong) use(Number.isNaN(time) ? null : time, from, to);
  });
}

onTyped("from", (time, from, to) => {
  const follows = !address().has("to") && ["recent", "last"].includes(view().range.kind);
  zoom(time ?? view().first, time != null && time >= to ? time + to - from : follows ? null : to);
});
onTyped("to", (time, from, to) => zoom(time != null && time <= from ? time - (to - from) : from, time));
onTyped("go", (time) => {
  byId("go").value = "";
  byId("go").blur();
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
  const action = { ArrowLeft: () => move("earlier"), ArrowRight: () => move("later"), Escape: followLatest, "+": () => zoomBy(0.5), "-": () => zoomBy(2) }[event.key];
  const taken = event.altKey || event.ctrlKey || event.metaKey || (event.shiftKey && event.key !== "+") || event.target.matches("input, select");
  if (action && !taken && view()?.range) {
    event.preventDefault();
    action();
  }
});
