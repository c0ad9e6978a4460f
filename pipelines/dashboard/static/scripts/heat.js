// Groups over time: the whole source's records above, and a row of cells for each group.

import { chooses, seriesOf } from "./address.js";
import { pick } from "./controls.js";
import { badge, bars, byId, el, fill, inSteadyOrder } from "./dom.js";
import { counted, number } from "./format.js";
import { capital, groupName, groupWord, groupedBy } from "./names.js";
import { known } from "./server.js";
import { DAY, windowAt, windowSpan, zoneOf } from "./times.js";

// In a row with more cells than this that lack windows, that is usual, and is marked faintly.
const SPARSE_CELLS = 8;

// A cell is its records, the number of its windows that had a row, and the start of the first.
function cellText(name, column, cell) {
  if (!cell) return `${name}: no row`;
  const missing = column.windows - cell[1];
  const windows = column.windows > 1 ? ` in ${counted(column.windows, "window")}${missing > 0 ? `, of which ${number(missing)} had no row` : ""}` : "";
  return `${name}: ${column.sampled ? "about " : ""}${counted(cell[0], "record")}${windows}`;
}

function lastCell(view, column, { cells, last }) {
  if (cells.at(-1)) return number(cells.at(-1)[0] / column.windows);
  if (!column.records) return "–";
  const since = last != null && last <= column.start && el("span", { className: "muted wide" }, ` since ${windowAt(view.stream, last)}`);
  return [badge("over", "quiet"), since];
}

export function showHeat(view) {
  const { heat, stream, window } = view;
  byId("heat").hidden = !heat;
  if (!heat) return;
  const { columns } = heat;
  const names = columns.map(({ start, end }) => windowSpan(stream, start, end));
  const rate = (cell, place) => (cell ? cell[0] / columns[place].windows : 0);
  const most = Math.max(1, ...heat.rows.map(({ cells }) => Math.max(...cells.map(rate))));
  const chosen = window.start < columns.at(-1).end ? columns.findLastIndex(({ start }) => start <= window.start) : -1;
  const rows = inSteadyOrder(byId("heat-map"), heat.rows, (each) => each.group, byId("find").value).map((row) => {
    const current = row.group === view.group;
    const sparse = row.cells.filter((cell, place) => cell && cell[1] < columns[place].windows).length > SPARSE_CELLS;
    const cells = row.cells.map((cell, place) => el("i", {
      className: `${!cell ? "none" : cell[1] < columns[place].windows ? "some" : ""}${current && place === chosen ? " chosen" : ""}`,
      title: cellText(names[place], columns[place], cell),
      style: cell && { backgroundColor: `color-mix(in srgb, var(--accent) ${(12 + (88 * rate(cell, place)) / most).toFixed(0)}%, transparent)` },
    }));
    return el(
      "div",
      { className: "heat-row", data: { id: JSON.stringify(row.group) } },
      el("button", { className: "plain name", ariaCurrent: String(current), ...chooses(seriesOf(view, row.group)) }, groupName(view, row.group, 24)),
      el("span", { className: sparse ? "cells sparse" : "cells" }, cells),
      el("span", { className: "last" }, lastCell(view, columns.at(-1), row)),
    );
  });
  const totals = columns.map(({ records, windows }) => (records ? records / windows : null));
  const cut = heat.count > rows.length ? ` These are ${rows.length} of ${number(heat.count)}: the busiest, and some that have stopped.` : "";
  const own = heat.rows.find(({ group }) => group === view.group);
  fill(byId("heat-title"), `Records by ${groupedBy(view)}`);
  fill(byId("heat-note"), `The strongest colour is ${number(most)} records a window. Hatched cells had no row, and those with a marked corner lack some. Choose a cell to open it.${cut}`);
  fill(byId("heat-cell"), own && chosen >= 0 && cellText(`${capital(groupName(view, view.group))}, ${names[chosen]} ${zoneOf(stream)}`, columns[chosen], own.cells[chosen]));
  byId("heat-map").classList.toggle("dense", rows.length > 24);
  byId("heat-map").classList.toggle("fine", columns.length > 64);
  fill(
    byId("heat-map"),
    el("div", { className: "heat-row" }, el("b", {}, `All ${groupWord(view)}s`), bars(totals), el("b", { className: "last" }, number(totals.at(-1)))),
    rows,
    el(
      "div",
      { className: "heat-row muted" },
      el("span"),
      el("span", { className: "ends" }, el("span", {}, windowAt(stream, columns[0].start)), el("span", {}, windowAt(stream, stream.calendar ? columns.at(-1).end - DAY : columns.at(-1).end))),
      el("span", { className: "last" }, columns.at(-1).windows > 1 ? "last cell’s mean" : view.range.to >= view.end ? "latest" : "last"),
    ),
  );
}

byId("heat-map").addEventListener("click", ({ target }) => {
  if (!target.matches(".cells i")) return;
  const { columns, rows } = known.view.heat;
  const group = JSON.parse(target.closest(".heat-row").dataset.id);
  const place = [...target.parentNode.children].indexOf(target);
  pick(rows.find((row) => row.group === group).cells[place]?.[2] ?? columns[place].start, { group });
});
