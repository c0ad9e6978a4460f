// One measure over time. Its big number is always that of the chosen window.

import { pick, zoom } from "./controls.js";
import { el, fill, joined } from "./dom.js";
import { bounds, counted } from "./format.js";
import { intervalOf, tick, write } from "./measures.js";
import { colour, isPartial, middleOf, paintBackground, paintPoints, runsOf, slotEnd } from "./painting.js";
import { DAY, clock, date, windowAt, windowSpan } from "./times.js";

// In pixels: how near a click must be to a point beside a gap, and how long a drag must be.
const NEAR = 4;
const DRAG = 6;
const LEAST_WINDOWS = 6;
const dayAndMonth = new Intl.DateTimeFormat("en-US", { month: "short", day: "numeric", timeZone: "UTC" }).format;

export class Chart {
  constructor(measure) {
    this.measure = measure;
    this.figure = el("p", { className: "figure" });
    this.when = el("span", { className: "at muted" });
    this.tip = el("p", { className: "tip", hidden: true });
    this.area = el("div", { className: "plot", role: "img", ariaLabel: `${measure.title} over time` });
    const title = el("h2", {}, measure.title, el("span", { className: "muted" }, measure.symbol));
    this.node = el("article", { className: "card chart" }, el("header", {}, title, this.when), this.figure, this.area);
    this.plot = new uPlot(this.options(), [[], [], [], [], [], []], this.area);
    this.plot.over.append(this.tip);
    this.listen(this.plot.over);
    this.observer = new ResizeObserver(([{ contentRect }]) => {
      if (contentRect.width) this.plot.setSize({ width: contentRect.width, height: contentRect.height });
    });
    this.observer.observe(this.area);
  }

  destroy() {
    this.observer.disconnect();
    this.plot.destroy();
  }

  listen(over) {
    let pressed = null;
    over.addEventListener("mousedown", ({ clientX }) => (pressed = clientX));
    over.addEventListener("click", ({ clientX, clientY }) => {
      if (Math.abs(clientX - pressed) >= DRAG) return;
      const { left, top } = over.getBoundingClientRect();
      const { point, time } = this.under(clientX - left);
      const values = point?.values[this.measure.name];
      // Of a stretch, the window with its highest value opens, or with its lowest if that is nearer.
      const low = values && this.plot.posToVal(clientY - top, "y") < (values[0] + values[1]) / 2;
      pick(point?.at?.[this.measure.name]?.[low ? 0 : 1] ?? point?.start ?? Math.round(time));
    });
  }

  show(view) {
    this.view = view;
    // A calendar's windows are drawn at their local times.
    this.shift = view.stream.calendar ? view.stream.offset : 0;
    this.showFigure();
    if (!view.charts) return;
    const lines = runsOf(view, this.measure).flatMap((run) => [
      ...run.flatMap((point) => {
        const own = point.values[this.measure.name];
        const values = isPartial(point) ? [null, null, null, null, own[1]] : [own[1], own[0], ...own.slice(-2)];
        // A stretch is drawn level, since it is not known where in it the values lie.
        const times = point.windows > 1 ? [point.start + view.step / 2, slotEnd(view, point) - view.step / 2] : [middleOf(view, point)];
        return times.map((time) => [time, ...values]);
      }),
      [slotEnd(view, run.at(-1))],
    ]);
    this.plot.setData([0, 1, 2, 3, 4, 5].map((column) => lines.map((line) => (column ? (line[column] ?? null) : line[0] + this.shift))));
    if (!lines.length) this.plot.setScale("x", { min: view.range.from, max: view.range.to });
    this.showTip();
  }

  showFigure() {
    const { window, stream } = this.view;
    const interval = window.row && intervalOf(this.measure, window.point);
    const notes = [interval && bounds(interval, (value) => write(this.measure, value)), window.row?.partial && "partial", !window.row && (window.point ? "thinned away" : "no row")];
    fill(this.figure, el("strong", {}, write(this.measure, interval?.[0])), el("span", { className: "muted" }, joined(notes, " · ")));
    fill(this.when, stream.length > 0 && windowAt(stream, window.start));
  }

  // Returns the time at that many pixels from the left, and the point or else the gap that is there.
  under(left) {
    const { charts } = this.view;
    const time = this.plot.posToVal(left, "x") - this.shift;
    const distance = (point) => Math.max(point.start - time, time - slotEnd(this.view, point), 0);
    const point = charts.points.reduce((best, each) => (best && distance(best) < distance(each) ? best : each), null);
    const gap = charts.gaps.find(([start, end]) => start <= time && time < end);
    const near = point && distance(point) <= this.plot.posToVal(NEAR, "x") - this.plot.posToVal(0, "x");
    return gap && !near ? { time, gap } : { time, point };
  }

  showTip() {
    const { left } = this.plot.cursor;
    const { point, gap } = this.view?.charts && left >= 0 ? this.under(left) : {};
    this.tip.hidden = !point && !gap;
    if (this.tip.hidden) return;
    const [low, high] = (point?.values[this.measure.name] ?? []).map((value) => write(this.measure, value));
    const value = gap ? "no row" : low === high ? (low ?? "–") : `${low} to ${high}`;
    const about = [point?.sampled ? "one row of them" : point?.windows > 1 && counted(point.windows, "window"), point?.partial > 0 && (point.windows > 1 ? `${point.partial} partial` : "partial")];
    fill(this.tip, el("b", {}, value), [windowSpan(this.view.stream, ...(gap ?? [point.start, point.end])), ...about].map((part) => part && ` · ${part}`));
    this.tip.classList.toggle("left", left > this.plot.over.clientWidth / 2);
  }

  zoomToSelection() {
    const { left, width } = this.plot.select;
    if (width < DRAG) return;
    const [from, to] = [left, left + width].map((position) => this.plot.posToVal(position, "x") - this.shift);
    this.plot.setSelect({ left: 0, width: 0, top: 0, height: 0 }, false);
    zoom(from, to);
  }

  timeLabel(time, step) {
    const calendar = this.view?.stream.calendar;
    if (calendar && (time % DAY || (calendar === "month" && !date(time).endsWith("-01")))) return null;
    if (step >= 28 * DAY || calendar === "month") return date(time).slice(0, 7);
    return time % DAY === 0 ? dayAndMonth(time) : clock(time, step);
  }

  timeRange() {
    if (!this.view?.range) return [0, 1];
    const { range: { kind, from, to }, step } = this.view;
    return [(kind === "recent" ? Math.min(from, to - LEAST_WINDOWS * step) : from) + this.shift, to + this.shift];
  }

  options() {
    const axis = { stroke: () => colour("muted"), font: `11px ${getComputedStyle(document.body).fontFamily}`, ticks: { show: false } };
    const unseen = { stroke: "transparent", points: { show: false } };
    const line = { stroke: () => colour("accent"), width: 1.5, points: { show: false } };
    const paint = (painter) => () => this.view?.charts && painter(this.plot, this.view, this.measure, this.shift);
    return {
      width: 300,
      height: 160,
      ms: 1,
      padding: [10, 22, 0, 0],
      tzDate: (millis) => uPlot.tzDate(new Date(millis), "Etc/UTC"),
      legend: { show: false },
      cursor: {
        y: false,
        points: { show: false },
        drag: { x: true, y: false, setScale: false, dist: DRAG, click: () => {} },
        bind: { dblclick: () => null },
        sync: { key: "windows", filters: { pub: (type) => type === "mousemove" || type === "mouseleave" } },
      },
      scales: {
        x: { range: () => this.timeRange() },
        y: { range: (_, least, most) => [Math.min(0, least * 1.12), Math.max(0, most * 1.12) || (least < 0 ? 0 : 1)] },
      },
      axes: [
        { ...axis, size: 26, space: 70, grid: { show: false }, values: (_, times, _axis, _space, step) => times.map((time) => this.timeLabel(time, step)) },
        { ...axis, size: 54, space: 32, grid: { stroke: () => colour("grid"), width: 1 }, values: (_, values) => values.map((value) => tick(this.measure, value)) },
      ],
      // The highest and the lowest value, the bounds, and a partial window's value.
      series: [{}, line, line, unseen, unseen, unseen],
      bands: [{ series: [4, 3], fill: () => colour("band") }, { series: [1, 2], fill: () => colour("spread") }],
      hooks: {
        drawAxes: [paint(paintBackground)],
        draw: [paint(paintPoints)],
        setCursor: [() => this.showTip()],
        setSelect: [() => this.zoomToSelection()],
      },
    };
  }
}
