// What a chart draws besides its lines: gaps, changes, limits, the chosen window, and dots.

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

// A sliding window takes up one slide of the axis, however long it is.
export const slotEnd = ({ stream, step }, { end }) => (stream.calendar ? end : end - stream.length + step);
export const middleOf = (view, point) => (point.start + slotEnd(view, point)) / 2;

export const isPartial = (point) => point.partial === point.windows;

// Returns the runs of points that one line joins. A partial window stays off the line, since its
// dip says nothing about the traffic. A gap that is short beside the stretches is only shaded.
export function runsOf(view, measure) {
  const runs = [];
  let before = null;
  for (const point of view.charts.points) {
    const drawn = measure.name in point.values;
    const allowed = before && (before.windows > 1 || point.windows > 1) ? Math.max(before.end - before.start, point.end - point.start) / 2 : 0;
    if (drawn && before && !isPartial(before) && !isPartial(point) && point.start - before.end <= allowed) runs.at(-1).push(point);
    else if (drawn) runs.push([point]);
    before = drawn ? point : null;
  }
  return runs;
}

// Calls `draw` with the canvas, a function from time to place, and the size of a pixel.
function onCanvas(plot, shift, margin, draw) {
  const { ctx, bbox } = plot;
  const room = margin * uPlot.pxRatio;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left - room, bbox.top - room, bbox.width + 2 * room, bbox.height + 2 * room);
  ctx.clip();
  draw(ctx, (time) => plot.valToPos(time + shift, "x", true), uPlot.pxRatio);
  ctx.restore();
}

export function paintBackground(plot, view, measure, shift) {
  const { left, top, width, height } = plot.bbox;
  const { charts, window, range, rules } = view;
  onCanvas(plot, shift, 0, (ctx, x, pixel) => {
    // However short it is, it stays in sight.
    const cover = (start, end, name, from, depth) => {
      const [first, last] = [Math.max(x(start), left), Math.min(x(end), left + width)];
      const wide = Math.max(last - first, 3 * pixel);
      ctx.fillStyle = colour(name);
      ctx.fillRect(Math.min((first + last - wide) / 2, left + width - wide), from, wide, depth);
    };
    for (const gap of charts.gaps) {
      cover(...gap, "gap", top, height);
      cover(...gap, "muted", top + height - 3 * pixel, 3 * pixel);
    }
    const known = view.state.name === "stale" ? view.end : Math.max(view.end, ...charts.gaps.map(([, end]) => end));
    for (const { kind, start, end } of charts.marks) {
      // Only a change that needs no rows is known to last beyond them.
      const lastsUntil = ["silent", "drop", "unreadable"].includes(kind) ? known : (view.latest?.until ?? start);
      cover(start, end ?? lastsUntil, "mark", top, height);
      cover(start, end ?? lastsUntil, "alarm", top, 3 * pixel);
    }
    if (window.start < range.to && window.end > range.from) {
      ctx.fillStyle = colour("text");
      ctx.fillRect(Math.round(x(middleOf(view, window)) - pixel / 2), top, pixel, height);
    }
    ctx.setLineDash([4 * pixel, 4 * pixel]);
    Object.assign(ctx, { strokeStyle: colour("warn"), lineWidth: pixel });
    for (const limit of measure.name === "records" && view.group == null ? [rules.at_most, rules.at_least] : []) {
      if (limit != null) ctx.stroke(new Path2D(`M${left} ${plot.valToPos(limit, "y", true)}h${width}`));
    }
  });
}

export function paintPoints(plot, view, measure, shift) {
  const y = (value) => plot.valToPos(value, "y", true);
  const [accent, band, card, muted] = ["accent", "band", "card", "muted"].map(colour);
  const { window, range } = view;
  onCanvas(plot, shift, 6, (ctx, x, pixel) => {
    ctx.lineWidth = 1.5 * pixel;
    const bar = (left, low, high, wide, fillStyle) => Object.assign(ctx, { fillStyle }).fillRect(left - wide / 2, y(high) - pixel, wide, y(low) - y(high) + 2 * pixel);
    const cross = (left, top, arm) => {
      ctx.strokeStyle = muted;
      ctx.stroke(new Path2D(`M${left - arm} ${top - arm}l${2 * arm} ${2 * arm}m0 ${-2 * arm}l${-2 * arm} ${2 * arm}`));
    };
    const dot = (point, radius) => {
      const values = point.values[measure.name];
      const [left, top] = [x(middleOf(view, point)), y(values[1])];
      if (isPartial(point)) return cross(left, top, radius + pixel);
      ctx.beginPath();
      ctx.arc(left, top, radius, 0, 2 * Math.PI);
      Object.assign(ctx, { fillStyle: values.length === 2 ? accent : card, strokeStyle: accent }).fill();
      ctx.stroke();
    };
    const crowded = x(view.step) - x(0) < 7 * pixel;
    const runs = runsOf(view, measure);
    const few = runs.length < plot.bbox.width / (7 * pixel);
    for (const run of runs) {
      for (const point of run) {
        const [low, high, lower, upper] = point.values[measure.name];
        const [left, alone] = [x(middleOf(view, point)), run.length === 1];
        const wide = Math.max(x(slotEnd(view, point)) - x(point.start), 2 * pixel);
        if (alone && lower != null && upper != null) bar(left, lower, upper, Math.min(wide, 8 * pixel), band);
        if (isPartial(point) || (point.windows === 1 && (!crowded || (alone && few)))) dot(point, 2.6 * pixel);
        else if (alone) bar(left, low, high, wide, accent);
        if (point.partial && !isPartial(point)) cross(left, plot.bbox.top + plot.bbox.height - 8 * pixel, 2.5 * pixel);
      }
    }
    const inRange = window.start < range.to && window.start >= range.from;
    if (inRange && window.row && measure.name in window.point.values) dot(window.point, 4.5 * pixel);
  });
}
