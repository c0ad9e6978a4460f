// The chosen window: its top keys, its estimates, and its groups side by side.

import { changeIn } from "./changes.js";
import { badge, byId, el, fill, meter, table } from "./dom.js";
import { groupName, groupWord, intervalName, number, percent, range, windowSpan, zoneOf } from "./format.js";
import { DISTINCT, ENTROPY, ESTIMATE_NAMES, HOTTEST, SQUARES, TOTAL, isSigned, write } from "./measures.js";
import { key, visible } from "./names.js";

const note = (text) => el("p", { className: "muted" }, text);

function spanOf(view, start, end) {
  const stream = view.streams[view.stream];
  return stream.length ? `${windowSpan(stream, start, end)} ${zoneOf(stream)}` : "All records";
}

const chosenEnd = (view) => view.points.find((point) => point.start === view.window).end;

export function showWindow(view) {
  const { row } = view;
  const exact = Object.values(row.estimates).every((estimate) => estimate.exact);
  fill(
    byId("window-title"),
    view.group == null ? "Top keys" : `Top keys in ${groupName(view, view.group)}`,
    badge(exact ? "exact" : "estimated"),
    row.partial && badge("partial"),
  );
  fill(byId("window-span"), spanOf(view, view.window, chosenEnd(view)));
  fill(byId("band"), `estimated, with ${intervalName(row.confidence)}`);
  fill(byId("top"), row.partial && note("Part of this window was not read."), topKeys(view));
  const estimates = Object.entries(row.estimates).map(([name, { value, lower, upper, exact }]) => el(
    "tr",
    {},
    el("td", {}, ESTIMATE_NAMES.get(name) ?? key(name)),
    el("td", {}, number(value)),
    el("td", { className: "muted" }, range([value, lower, upper, exact])),
  ));
  fill(byId("estimates"), table(["Estimate", "Value", intervalName(row.confidence).replace(/^i/, "I")], estimates));
}

function topKeys(view) {
  const { row } = view;
  if (isSigned(row)) return note("Rows counted with --signed have no top keys.");
  if (!row.top.length) return note("This row lists no top keys.");
  const total = row.estimates.f1?.value;
  const hot = changeIn(view, view.group, view.window)?.key;
  const rows = row.top.map(({ key: text, count, lower, upper }) => el(
    "tr",
    { className: text === hot ? "hot" : "" },
    el("td", {}, key(text), total > 0 && meter(count / total)),
    el("td", {}, lower === upper ? number(count) : ["≈ ", number(count), note(range([count, lower, upper]))]),
    el("td", {}, percent(total > 0 ? count / total : null)),
  ));
  return table(["Key", "Count", `Share of ${view.group == null ? "source" : groupWord(view)}`], rows);
}

export function showGroups(view) {
  const { groups } = view;
  byId("groups").hidden = !groups;
  if (!groups) return;
  const word = groupWord(view).replace(/./, (letter) => letter.toUpperCase());
  fill(byId("groups-title"), `${word}s`);
  byId("find").placeholder = byId("find").ariaLabel = `Find a ${groupWord(view)}`;
  const [start, end] = view.pinned ? [view.window, chosenEnd(view)] : [view.starts.at(-1), view.end];
  const cut = groups.matching > groups.shown.length ? `the busiest ${groups.shown.length} of ` : "";
  const found = groups.matching < groups.count ? `${number(groups.matching)} found among ` : "";
  fill(byId("groups-note"), `${spanOf(view, start, end)} · ${cut}${found}${number(groups.count)} in all · choose one to chart it`);

  const signed = isSigned(view.row);
  const measures = signed ? [TOTAL, SQUARES] : [DISTINCT, ENTROPY, HOTTEST];
  const headings = signed ? ["Total weight", "Sum of squares"] : ["Distinct keys", "Entropy", `Hottest key’s share of ${groupWord(view)}`, "Hottest key"];
  const rows = groups.shown.map((point) => {
    const change = changeIn(view, point.group, start);
    const share = groups.records ? point.records / groups.records : 0;
    const name = JSON.stringify({ stream: view.streams[view.stream].name, group: point.group });
    const chosen = point.group === view.group;
    const button = el("button", { type: "button", className: "plain", name, ariaCurrent: String(chosen) }, visible(point.group, 60));
    return el(
      "tr",
      { className: chosen ? "chosen" : "" },
      el("td", {}, button, change && badge("ongoing", change.name), point.partial && badge("partial")),
      el("td", {}, number(point.records)),
      el("td", { className: "share" }, meter(share), el("span", {}, percent(share))),
      measures.map((measure) => measureCell(measure, point)),
      !signed && el("td", { className: change?.key ? "hot" : "" }, point.key == null ? "–" : key(point.key, 40)),
    );
  });
  fill(byId("groups-table"), table([word, "Records", "Share of the source’s records", ...headings], rows));
}

function measureCell(measure, point) {
  const interval = measure.of(point);
  if (!interval) return el("td", {}, "–");
  const title = range(interval, (value) => write(measure, value));
  return el("td", { title }, interval[3] ? "" : "≈ ", write(measure, interval[0]));
}
