// Draws every part of the page from the server's answer to the address, and nothing else.

import { address, choose, complete, onAddress, open, seriesOf } from "./address.js";
import { listChanges } from "./changes.js";
import { showCharts } from "./charts.js";
import { showControls } from "./controls.js";
import { copy } from "./copying.js";
import { byId } from "./dom.js";
import { showGroups } from "./groups.js";
import { showHeadline } from "./headline.js";
import { showAccounting, showHealth } from "./health.js";
import { showHeat } from "./heat.js";
import { showOverview } from "./overview.js";
import { keepAsking, known, loading, refresh } from "./server.js";
import "./theme.js";
import { showWindow } from "./window.js";

// Each search field, and its part of the address.
const SEARCHES = { search: "search", "change-search": "search", find: "find" };

// Whether the next view was opened from afar, so that it has to be brought into sight.
let opened = true;

function draw(view) {
  const { overview, source, stream } = view;
  // Otherwise the same link would show another field or group later.
  if (stream && (view.several || address().has("stream") || address().has("window")) && !view.notices.length && !loading()) {
    known.shown = complete(seriesOf(view, view.group ?? address().get("group")));
  }
  if (overview && !loading()) {
    const { search, sort } = Object.fromEntries(address());
    byId("all").dataset.open = JSON.stringify({ search, sort });
  }
  byId("empty").hidden = source != null || !!overview;
  byId("headline").hidden = !byId("empty").hidden;
  byId("overview").hidden = !overview;
  byId("all").hidden = source == null || !view.several;
  byId("controls").hidden = byId("board").hidden = !stream;
  byId("chosen").hidden = !stream || (!stream.length && !stream.grouped);
  listChanges(view);
  showAccounting(view);
  showHeat(view);
  showGroups(view);
  if (overview) showOverview(view);
  const told = source != null && showHeadline(view);
  if (stream) {
    showWindow(view, told);
    showCharts(view);
    showControls(view);
  }
  if (opened) bringIntoSight(view);
  opened = false;
}

function bringIntoSight({ window: chosen }) {
  window.scrollTo(0, 0);
  if (chosen?.pinned && byId("chosen").getBoundingClientRect().top > innerHeight / 2) byId("chosen").scrollIntoView();
}

function showAddress() {
  document.querySelector("main").ariaBusy = String(loading() && !known.failure);
  for (const [id, part] of Object.entries(SEARCHES)) {
    const text = address().get(part) ?? "";
    if (byId(id).value !== text) byId(id).value = text;
  }
}

for (const [id, part] of Object.entries(SEARCHES)) {
  byId(id).addEventListener("input", ({ target }) => choose({ [part]: target.value || null }, id));
}

document.addEventListener("click", ({ target }) => {
  // A click anywhere on a line opens it, unless the reader is selecting text, or is on a key.
  const line = getSelection().isCollapsed && !target.closest(".key") ? target.closest(".line") : null;
  const data = (target.closest("button") ?? line?.querySelector("button"))?.dataset ?? {};
  if (data.copy) copy(JSON.parse(data.copy), data.remark);
  if (data.choose) choose(JSON.parse(data.choose));
  if (data.open) {
    open(JSON.parse(data.open));
    opened = loading();
    if (!opened) bringIntoSight(known.view);
  }
});

onAddress(() => {
  showAddress();
  refresh();
});
showAddress();
keepAsking((renewed) => {
  try {
    if (renewed) draw(known.view);
  } catch (error) {
    known.failure = { drawing: error };
    reportError(error);
  }
  showAddress();
  showHealth(known);
});
