// The chosen window: which it is, its changes, its top keys and its estimates. Or why it has no row.

import { chooses, seriesOf } from "./address.js";
import { background, badges, command, during, ending, idOf, sentence } from "./changes.js";
import { badge, byId, el, fill, joined, meter, note, table } from "./dom.js";
import { bounds, intervalName, number, percent } from "./format.js";
import { ESTIMATE_NAMES, TOTAL, intervalOf, isSigned, measuresFor, write } from "./measures.js";
import { capital, filtered, groupName, key, visible } from "./names.js";
import { ago, isOpen, now, windowAt, windowSpan, zoneOf } from "./times.js";

export const windowName = ({ stream, window }) => (stream.length ? `${windowSpan(stream, window.start, window.end)} ${zoneOf(stream)}` : "All records");

function absenceText(view) {
  const { stream, window: { absence, point, start, end } } = view;
  const first = stream.length > 0 && `${windowAt(stream, view.first, true)} ${zoneOf(stream)}`;
  const stretch = point && `${windowSpan(stream, point.start, point.end)} ${zoneOf(stream)}`;
  const whose = view.group == null ? "it" : groupName(view, view.group);
  // Only a reader of the brokers can tell a silence from a job that was down.
  const silence = view.status && view.window.changes.some(({ kind }) => kind === "silent");
  return {
    before: () => `This window is older than the first that is kept, which starts at ${first}.${view.stored ? "" : " Without --state, a run has no earlier rows."}`,
    forgotten: () => `Memory no longer holds this window: it reaches back to ${first}. With --state, older windows are kept.`,
    thinned: () => `This window’s row has been thinned away. The charts keep the lowest and highest values of ${stretch}.`,
    sampled: () => `An earlier release thinned ${stretch} to one row, and kept nothing of this window.`,
    gap: () => `This window has no row: ${silence ? "no records came" : `${whose} had no records, or the job did not run`}.`,
    group: () => `${capital(whose)} has no row in this window. Others do.`,
    after: () => (start > now() ? "This window has not begun." : end > now() ? "This window is still open." : `This window has no row${silence ? ": no records came" : " so far"}.`),
  }[absence]();
}

function absence(view) {
  const { stream, window: { earlier, later } } = view;
  const button = (start, words) => start != null && el("button", chooses({ ...seriesOf(view), window: start }), words(windowAt(stream, start)));
  const nearest = [button(earlier, (name) => `← ${name}`), button(later, (name) => `${name} →`)].filter(Boolean);
  return el("div", { className: "absence" }, el("p", {}, absenceText(view)), nearest.length > 0 && el("p", { className: "nearest" }, el("span", { className: "muted" }, "The nearest rows:"), nearest));
}

// `told` is the change that the headline has put in words.
function changeBlock(view, change, told) {
  const words = !view.window.pinned && told && idOf(told) === idOf(change) ? null : el("p", {}, sentence(view, change), ". ", joined([background(change), ending(change) && `${ending(change)}.`], " "));
  const title = el("p", { className: "when" }, `${change.name}${change.end ? "," : ""} ${during(change)}`, badges(change));
  return el("div", { className: "window-change", data: { id: idOf(change) } }, title, words, command(change));
}

export function showWindow(view, told) {
  const { window, stream, range } = view;
  const { row } = window;
  const outside = range && (window.end <= range.from || window.start >= range.to);
  const which = window.pinned ? "Chosen window" : window.end < view.end ? `Its last ${view.latest?.until > window.end ? "kept " : ""}window` : "Latest window";
  fill(byId("window-span"), windowName(view));
  fill(byId("window-subject"), `${filtered(stream, 40)} · field ${visible(stream.field, 40)}`);
  fill(byId("window-group"), view.group != null ? groupName(view, view.group) : view.group_ignored && "whole source: this field has no groups");
  fill(byId("window-age"), stream.length > 0 && joined([which, isOpen(window) ? row && "still open: the row has only part of it" : ["ended ", ago(window.end)], outside && "outside the charts’ range"], " · "));
  fill(byId("window-absence"), !row && absence(view));
  fill(byId("window-changes"), window.changes.map((change) => changeBlock(view, change, told)));
  fill(byId("window-figures"), row && measuresFor(view).map((measure) => figure(measure, intervalOf(measure, window.point))));

  const exact = row && Object.values(row.estimates).every((estimate) => estimate.exact);
  fill(
    byId("window-title"),
    view.group == null ? "Top keys" : `Top keys in ${groupName(view, view.group)}`,
    row && badge(exact ? "exact" : "estimated"),
    row?.partial && badge("partial"),
  );
  fill(byId("top-span"), windowName(view));
  fill(byId("top"), row?.partial && note("Part of this window was not read."), topKeys(view));
  byId("all-estimates").hidden = !row;
  fill(byId("estimates"), row && estimates(row));
}

// On a phone the charts are far below, so their numbers are here too.
function figure(measure, interval) {
  const text = interval && bounds(interval, (value) => write(measure, value));
  return el("div", {}, el("dt", {}, measure.title), el("dd", {}, write(measure, interval?.[0])), el("dd", { className: "muted" }, text));
}

function estimates(row) {
  const lines = Object.entries(row.estimates).map(([name, { value, lower, upper, exact }]) => el(
    "tr",
    {},
    el("td", {}, ESTIMATE_NAMES.get(name) ?? el("code", {}, visible(name, 80))),
    el("td", {}, number(value)),
    el("td", { className: "muted" }, bounds([value, lower, upper, exact])),
  ));
  return table(["Estimate", "Value", capital(intervalName(row.confidence))], lines);
}

function topKeys(view) {
  const { row, changes } = view.window;
  if (!row) return note("There is no row to show.");
  if (isSigned(row)) return note("Rows counted with --signed have no top keys.");
  if (!row.top.length) return note("This row lists no top keys.");
  const total = row.estimates.f1?.value;
  const lines = row.top.map(({ key: text, count, lower, upper }) => el(
    "tr",
    { className: changes.some((change) => change.key === text) ? "hot" : "", data: { id: JSON.stringify(text) } },
    el("td", {}, key(text), total > 0 && meter(count / total)),
    el("td", {}, lower === upper ? number(count) : ["≈ ", number(count), note(bounds([count, lower, upper]))]),
    el("td", {}, percent(total > 0 ? count / total : null)),
  ));
  return table(["Key", measuresFor(view).includes(TOTAL) ? "Weight" : "Count", "Share"], lines);
}
