// Asks the server what to show, and passes on what the reader chooses.

import { listChanges, showChanges } from "./changes.js";
import { Chart } from "./chart.js";
import { byId, el, fill } from "./dom.js";
import { groupWord, length, zoneOf } from "./format.js";
import { showHealth } from "./health.js";
import { showHeat } from "./heat.js";
import { measuresFor } from "./measures.js";
import { filtered, visible } from "./names.js";
import { showOverview } from "./overview.js";
import { showGroups, showWindow } from "./tables.js";

const PULSE_MILLIS = 1000;
// Lag and health can change without a new row.
const OVERVIEW_MILLIS = 5000;
const PATIENCE_MILLIS = 10_000;

// Kept in the address, so that a link shows a colleague the same window.
let choice = new URLSearchParams(location.hash.slice(1));
let view = null;
let shownChoice = null;
let shownAt = 0;
let pulse = null;
let charts = [];
let requests = 0;

async function get(path) {
  // A browser refuses a relative address if the page's own holds the token.
  const response = await fetch(new URL(path, location.origin + location.pathname), { signal: AbortSignal.timeout(PATIENCE_MILLIS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

async function refresh() {
  const request = ++requests;
  const asked = String(choice);
  let fresh = view;
  try {
    const askPulse = () => {
      const source = fresh?.streams[fresh.stream]?.source;
      return get(`page/pulse?${new URLSearchParams(source == null ? {} : { source })}`);
    };
    pulse = await askPulse();
    const due = view?.stream == null && pulse.now - shownAt > OVERVIEW_MILLIS;
    if (due || pulse.revision !== view?.revision || asked !== shownChoice) {
      fresh = await get(`page/view?${asked}`);
      if (fresh.several) pulse = await askPulse();
    }
  } catch {
    if (request === requests) showHealth(view, pulse, false);
    return;
  }
  if (request !== requests) return;
  if (fresh !== view) {
    [view, shownChoice, shownAt] = [fresh, asked, pulse.now];
    show();
  }
  showHealth(view, pulse, true);
}

function show() {
  const single = view.stream != null;
  byId("empty").hidden = single || !!view.sources;
  byId("headline").hidden = !byId("empty").hidden;
  byId("overview").hidden = !view.sources;
  byId("all").hidden = !view.several;
  for (const id of ["board", "subject", "streams", "range"]) byId(id).hidden = !single;
  listChanges(view);
  if (view.sources) showOverview(view, pulse.now);
  if (!single) return;
  byId("range").value = choice.get("range") ?? "";
  showHeat(view);
  showStreams();
  showChanges(view);
  showCharts();
  showWindow(view);
  showGroups(view);
  byId("earlier").ariaDisabled = String(view.window === view.points[0].start);
  byId("later").ariaDisabled = String(view.window === view.points.at(-1).start);
  byId("latest").ariaPressed = String(!view.pinned);
}

function showStreams() {
  const kind = (stream) =>
    stream.calendar ? `${stream.calendar}s in ${zoneOf(stream)}` : stream.length ? `${length(stream.length)} windows` : "no window";
  const windows = (stream) => `${kind(stream)}${stream.grouped ? `, by ${groupWord(view)}` : ""}`;
  const current = view.streams[view.stream];
  byId("subject").hidden = view.streams.length > 1;
  byId("streams").hidden = view.streams.length === 1;
  fill(byId("subject"), el("b", {}, filtered(current)), " · field ", el("b", {}, visible(current.field)), ` · ${windows(current)}`);
  fill(byId("streams"), view.streams.map((stream) =>
    el("option", { value: stream.name }, `${filtered(stream, 40)} · ${visible(stream.field, 40)} · ${windows(stream)}`),
  ));
  fill(byId("zone"), current.calendar ? `Dates are those of ${zoneOf(current)}.` : "Times are UTC.");
  byId("streams").value = current.name;
  byId("board").classList.toggle("windowless", !current.length);
}

function showCharts() {
  const measures = measuresFor(view.row);
  if (measures.length !== charts.length || measures.some((measure, index) => measure !== charts[index].measure)) {
    for (const chart of charts) chart.destroy();
    charts = measures.map((measure) => new Chart(measure, pick));
    byId("charts").replaceChildren(...charts.map((chart) => chart.node));
  }
  for (const chart of charts) chart.show(view);
}

// A null resets that part of the choice.
function choose(parts) {
  for (const [name, value] of Object.entries(parts)) {
    if (value == null) choice.delete(name);
    else choice.set(name, value);
  }
  // Going between the overview and a source is a step that Back undoes.
  history[view?.sources || !choice.has("stream") && view?.several ? "pushState" : "replaceState"](null, "", `#${choice}`);
  refresh();
}

const pick = (start) => choose({ stream: view.streams[view.stream].name, group: view.group, window: start });
const followLatest = () => choose({ window: null });

function move(by) {
  // While a key is held down, the choice is newer than the view.
  const at = (start) => view.points.findIndex((point) => String(point.start) === String(start));
  const index = at(choice.get("window")) >= 0 ? at(choice.get("window")) : at(view.window);
  if (view.points[index + by]) pick(view.points[index + by].start);
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  fill(byId("theme"), theme === "dark" ? "Light theme" : "Dark theme");
  for (const chart of charts) chart.plot.redraw();
}

// Some browsers' privacy settings make any use of storage throw.
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

const systemDark = matchMedia("(prefers-color-scheme: dark)");
const restoreTheme = () => setTheme(withStorage((s) => s.getItem("theme")) ?? (systemDark.matches ? "dark" : "light"));
systemDark.addEventListener("change", restoreTheme);
byId("theme").addEventListener("click", () => {
  const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  withStorage((storage) => storage.setItem("theme", theme));
  setTheme(theme);
});

byId("earlier").addEventListener("click", () => move(-1));
byId("later").addEventListener("click", () => move(1));
byId("latest").addEventListener("click", followLatest);
byId("streams").addEventListener("change", ({ target }) => choose({ stream: target.value, group: null }));
byId("all").addEventListener("click", () => choose({ stream: null, group: null, window: null, find: null }));
byId("range").addEventListener("change", ({ target }) => choose({ range: target.value || null }));
byId("search").addEventListener("input", () => showOverview(view, pulse.now));
byId("find").addEventListener("input", ({ target }) => choose({ find: target.value || null }));
document.addEventListener("click", ({ target }) => {
  const button = target.closest("button[name]") ?? target.closest("tr")?.querySelector("button[name]");
  if (button) choose(JSON.parse(button.name));
});
document.addEventListener("keydown", (event) => {
  const action = { ArrowLeft: () => move(-1), ArrowRight: () => move(1), Escape: followLatest }[event.key];
  const taken = event.altKey || event.ctrlKey || event.metaKey || event.shiftKey || event.target.matches("input, select");
  if (action && !taken && view?.stream != null) {
    event.preventDefault();
    action();
  }
});
window.addEventListener("hashchange", () => {
  choice = new URLSearchParams(location.hash.slice(1));
  byId("find").value = choice.get("find") ?? "";
  refresh();
});

async function beat() {
  try {
    await refresh();
  } finally {
    setTimeout(beat, PULSE_MILLIS);
  }
}

byId("find").value = choice.get("find") ?? "";
restoreTheme();
beat();
