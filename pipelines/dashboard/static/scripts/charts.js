// The charts side by side, and what is said under them.

import { chooses, seriesOf } from "./address.js";
import { Chart } from "./chart.js";
import { byId, el, fill, joined } from "./dom.js";
import { counted, intervalName, number } from "./format.js";
import { measuresFor } from "./measures.js";
import { age, windowAt, windowSpan } from "./times.js";

const NAMED_GAPS = 3;

let charts = [];

export const redrawCharts = () => charts.forEach((chart) => chart.plot.redraw());

export function showCharts(view) {
  const measures = measuresFor(view);
  if (measures.length !== charts.length || measures.some((measure, index) => measure !== charts[index].measure)) {
    for (const chart of charts) chart.destroy();
    charts = measures.map((measure) => new Chart(measure));
    byId("charts").replaceChildren(...charts.map((chart) => chart.node));
  }
  byId("board").classList.toggle("windowless", !view.charts);
  for (const chart of charts) chart.show(view);
  fill(byId("band"), `estimated, with ${intervalName(view.example.confidence)}`);
  byId("spread").hidden = !view.charts?.points.some((point) => point.windows > 1);
  byId("limit").hidden = view.group != null || (view.rules.at_most ?? view.rules.at_least) == null;
  fill(byId("range-note"), view.charts && joined([gapsNote(view), reachNote(view)], " "));
}

function gapsNote(view) {
  const { charts: { gaps, gap_count: count, gap_length: total }, stream, range, first, end: last } = view;
  if (!count) return null;
  // A gap that reaches the edge of the range may go on beyond it.
  const name = (start, end) => {
    const [open, openBefore] = [end >= Math.min(range.to, last), start <= range.from && range.from > first];
    if (open && openBefore) return "all of it";
    return open ? `from ${windowAt(stream, start)} on` : openBefore ? `until ${windowAt(stream, end)}` : windowSpan(stream, start, end);
  };
  const longest = gaps.toSorted((one, other) => other[1] - other[0] - (one[1] - one[0])).slice(0, NAMED_GAPS);
  const buttons = longest.map(([start, end]) =>
    el("button", { className: "plain time", ...chooses({ ...seriesOf(view), window: start }) }, name(start, end)),
  );
  const shaded = count > gaps.length ? ` Only the longest ${number(gaps.length)} are shaded.` : "";
  return [`No rows for ${age(total)} of this range${count > NAMED_GAPS ? `, in ${counted(count, "gap")}. The longest` : ""}: `, joined(buttons, ", "), `.${shaded}`];
}

function reachNote({ charts: { points }, range, stream, first, forgets }) {
  const reaches = range.kind !== "recent" && range.from <= first;
  return joined([
    reaches && `${forgets ? "Memory reaches back to" : "The rows begin at"} ${windowAt(stream, first)}.${forgets ? " With --state, older windows are kept." : ""}`,
    !points.length && "This range has no rows.",
    points.some((point) => point.sampled) && "An earlier release thinned part of this range, and kept neither its highs and lows nor its short gaps.",
  ], " ");
}
