// One measure over time. A window is drawn at its start, and its marks cover one step around it.

import { el, fill } from "./dom.js";
import { clock, date, localDay, range, windowAt } from "./format.js";
import { tick, write } from "./measures.js";

const DAY = 86_400_000;
const dayAndMonth = new Intl.DateTimeFormat("en-US", { month: "short", day: "numeric", timeZone: "UTC" }).format;
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

export class Chart {
  constructor(measure, onPick) {
    this.measure = measure;
    this.figure = el("p", { className: "figure" });
    this.area = el("div", { className: "plot", role: "img", ariaLabel: `${measure.title} over time` });
    const title = el("h2", {}, measure.title, el("span", { className: "muted" }, measure.symbol));
    this.node = el("article", { className: "card chart" }, title, this.figure, this.area);
    this.plot = new uPlot(this.options(), [[], [], [], [], []], this.area);
    this.plot.over.addEventListener("click", (event) => {
      const left = event.clientX - this.plot.over.getBoundingClientRect().left;
      onPick(this.nearest(this.plot.posToVal(left, "x")).start);
    });
    this.observer = new ResizeObserver(([{ contentRect }]) => {
      if (contentRect.width) this.plot.setSize({ width: contentRect.width, height: contentRect.height });
    });
    this.observer.observe(this.area);
  }

  destroy() {
    this.observer.disconnect();
    this.plot.destroy();
  }

  show(view) {
    this.view = view;
    this.stream = view.streams[view.stream];
    const gaps = view.starts.slice(1).map((start, index) => start - view.starts[index]);
    this.step = Math.min(this.stream.length || 1000, ...gaps);
    const lines = [];
    view.points.forEach((point, index) => {
      const before = view.points[index - 1];
      if (before && !this.adjoin(before, point)) lines.push([this.at(before.start) + this.step]);
      const [value, lower, upper] = this.measure.of(point) ?? [];
      // A partial window stays off the line: its dip says nothing about the traffic.
      lines.push([this.at(point.start), ...(point.partial ? [null, null, null, value] : [value, lower, upper])]);
    });
    this.plot.setData([0, 1, 2, 3, 4].map((column) => lines.map((line) => line[column] ?? null)));
    this.showFigure();
  }

  // A calendar's windows differ in length.
  adjoin(one, other) {
    if (this.stream.calendar) return one.end === other.start || other.end === one.start;
    return Math.abs(other.start - one.start) <= this.step;
  }

  // Returns where a window is drawn. Calendar windows are drawn at their local dates.
  at(start) {
    return this.stream.calendar ? localDay(this.stream, start) : start;
  }

  timeLabel(time, step) {
    const calendar = this.stream?.calendar;
    if (calendar && (time % DAY || (calendar === "month" && !date(time).endsWith("-01")))) return null;
    if (step >= 28 * DAY || calendar === "month") return date(time).slice(0, 7);
    return time % DAY === 0 ? dayAndMonth(time) : clock(time, step);
  }

  nearest(time) {
    const distance = (point) => Math.abs(this.at(point.start) - time);
    return this.view.points.reduce((best, point) => (distance(point) < distance(best) ? point : best));
  }

  // The figure is that of the window under the pointer, or else of the chosen one.
  showFigure() {
    if (!this.view) return;
    const { left } = this.plot.cursor;
    const point = this.nearest(left >= 0 ? this.plot.posToVal(left, "x") : this.at(this.view.window));
    const interval = this.measure.of(point);
    const notes = [
      interval && range(interval, (value) => write(this.measure, value)),
      point.partial && "partial",
      left >= 0 && windowAt(this.stream, point.start, this.step),
    ];
    fill(
      this.figure,
      el("strong", {}, write(this.measure, interval?.[0])),
      el("span", { className: "muted" }, notes.filter(Boolean).join(" · ")),
    );
  }

  options() {
    const axis = { stroke: () => colour("muted"), font: `11px ${getComputedStyle(document.body).fontFamily}`, ticks: { show: false } };
    const unseen = { stroke: "transparent", points: { show: false } };
    return {
      width: 300,
      height: 160,
      ms: 1,
      padding: [10, 14, 0, 0],
      tzDate: (millis) => uPlot.tzDate(new Date(millis), "Etc/UTC"),
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false, y: false }, sync: { key: "windows" } },
      scales: {
        x: { range: () => this.timeRange() },
        y: { range: (_, least, most) => [Math.min(0, least * 1.12), Math.max(0, most * 1.12) || (least < 0 ? 0 : 1)] },
      },
      axes: [
        { ...axis, size: 26, space: 84, grid: { show: false }, values: (_, times, _axis, _space, step) => times.map((time) => this.timeLabel(time, step)) },
        { ...axis, size: 54, space: 32, grid: { stroke: () => colour("grid"), width: 1 }, values: (_, values) => values.map((value) => tick(this.measure, value)) },
      ],
      series: [{}, { stroke: () => colour("accent"), width: 2, points: { show: false } }, unseen, unseen, unseen],
      bands: [{ series: [3, 2], fill: () => colour("band") }],
      hooks: {
        drawAxes: [() => this.paint(this.paintMarks)],
        draw: [() => this.paint(this.paintPoints)],
        setCursor: [() => this.showFigure()],
      },
    };
  }

  timeRange() {
    if (!this.view) return [0, 1];
    const last = this.at(this.view.starts.at(-1)) + this.step / 2;
    return [Math.min(this.at(this.view.starts[0]) - this.step / 2, last - 6 * this.step), last];
  }

  paint(painter) {
    if (!this.view) return;
    const { ctx } = this.plot;
    ctx.save();
    painter.call(this, ctx, (time) => this.plot.valToPos(time, "x", true), uPlot.pxRatio);
    ctx.restore();
  }

  paintMarks(ctx, x, pixel) {
    const { top, height } = this.plot.bbox;
    const cover = (first, last, name, depth) => {
      const left = x(this.at(first) - this.step / 2);
      ctx.fillStyle = colour(name);
      ctx.fillRect(left, top, Math.max(x(this.at(last) + this.step / 2) - left, 2 * pixel), depth);
    };
    for (const { start, last } of this.view.marks) {
      cover(start, last, "mark", height);
      cover(start, last, "alarm", 2 * pixel);
    }
    ctx.fillStyle = colour("muted");
    ctx.fillRect(Math.round(x(this.at(this.view.window)) - pixel / 2), top, pixel, height);
  }

  paintPoints(ctx, x, pixel) {
    const y = (value) => this.plot.valToPos(value, "y", true);
    const [accent, band, card, muted] = ["accent", "band", "card", "muted"].map(colour);
    const crowded = x(this.step) - x(0) < 7 * pixel;
    const { points } = this.view;
    const joined = (point, other) => other && !other.partial && this.adjoin(point, other);
    ctx.lineWidth = 1.5 * pixel;
    points.forEach((point, index) => {
      const [value, lower, upper, exact] = this.measure.of(point) ?? [];
      if (value == null) return;
      const chosen = point.start === this.view.window;
      const alone = !joined(point, points[index - 1]) && !joined(point, points[index + 1]);
      if (crowded && !chosen && !alone && !point.partial) return;
      const [left, top, radius] = [x(this.at(point.start)), y(value), (chosen ? 4.5 : 2.6) * pixel];
      if ((alone || point.partial) && lower != null && upper != null) {
        ctx.fillStyle = band;
        ctx.fillRect(left - 4 * pixel, y(upper), 8 * pixel, y(lower) - y(upper));
      }
      ctx.beginPath();
      if (point.partial) {
        const arm = radius + pixel;
        for (const side of [-1, 1]) {
          ctx.moveTo(left - arm, top - side * arm);
          ctx.lineTo(left + arm, top + side * arm);
        }
      } else {
        ctx.arc(left, top, radius, 0, 2 * Math.PI);
        ctx.fillStyle = exact ? accent : card;
        ctx.fill();
      }
      ctx.strokeStyle = point.partial ? muted : accent;
      ctx.stroke();
    });
  }
}
