// The groups of the chosen window, side by side.

import { chooses, seriesOf } from "./address.js";
import { badge, byId, el, fill, inSteadyOrder, meter, note, table } from "./dom.js";
import { bounds, number, percent } from "./format.js";
import { DISTINCT, ENTROPY, HOTTEST, SQUARES, TOTAL, intervalOf, isSigned, write } from "./measures.js";
import { capital, groupWord, key, visible } from "./names.js";
import { sortHeading } from "./sorting.js";
import { windowName } from "./window.js";

export function showGroups(view) {
  const { groups } = view;
  byId("groups").hidden = !groups;
  if (!groups) return;
  const word = groupWord(view);
  fill(byId("groups-title"), `${capital(word)}s`);
  byId("find").placeholder = byId("find").ariaLabel = `Find a ${word}`;
  const cut = groups.matching > groups.shown.length ? `the ${groups.sort === "-records" ? "busiest" : "first"} ${groups.shown.length} of ` : "";
  const found = groups.matching < groups.count ? `${number(groups.matching)} found among ` : "";
  fill(byId("groups-note"), windowName(view), groups.count > 0 && ` · ${cut}${found}${number(groups.count)} in all · choose one to chart it`);

  const signed = isSigned(view.example);
  const measures = signed ? [TOTAL, SQUARES] : [DISTINCT, ENTROPY, HOTTEST];
  const headings = [
    sortHeading(capital(word), "name", groups.sort, true),
    sortHeading("Records", "records", groups.sort),
    "Share of the source’s records",
    ...measures.map((measure) => sortHeading(measure.title, measure.name, groups.sort)),
    ...(signed ? [] : ["Hottest key"]),
  ];
  const lines = inSteadyOrder(byId("groups-table"), groups.shown, (each) => each.group, `${groups.sort} ${byId("find").value}`).map((point) => {
    const change = groups.marks.find(({ group }) => group === point.group);
    const [records] = point.values.records;
    const share = groups.records ? records / groups.records : 0;
    const chosen = point.group === view.group;
    const button = el("button", { className: "plain name", ariaCurrent: String(chosen), ...chooses(seriesOf(view, point.group)) }, visible(point.group, 60));
    return el(
      "tr",
      { className: chosen ? "line chosen" : "line", data: { id: JSON.stringify(point.group) } },
      el("td", {}, button, change && badge("ongoing", change.name.toLowerCase()), point.partial > 0 && badge("partial")),
      el("td", {}, number(records)),
      el("td", { className: "share" }, meter(share), el("span", {}, percent(share))),
      measures.map((measure) => measureCell(measure, point)),
      !signed && el("td", { className: `hottest ${point.key != null && change?.key === point.key ? "hot" : ""}` }, point.key == null ? "–" : el("div", {}, key(point.key, 28))),
    );
  });
  fill(byId("groups-table"), lines.length ? table(headings, lines) : note(groups.count ? `No ${word} has that in its name.` : "This window has no rows to show."));
}

function measureCell(measure, point) {
  const interval = intervalOf(measure, point);
  if (!interval) return el("td", {}, "–");
  const title = bounds(interval, (value) => write(measure, value));
  return el("td", { title }, interval[3] ? "" : "≈ ", write(measure, interval[0]));
}
