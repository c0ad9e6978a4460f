// Numbers as the page writes them.

const formatter = (options) => new Intl.NumberFormat("en-US", options).format;
const whole = formatter({ maximumFractionDigits: 0 });
const small = formatter({ maximumSignificantDigits: 3 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 4 });

export function number(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return value.toExponential(2).replace("+", "");
  if (size >= 1e7) return compact(value);
  return size >= 100 ? whole(value) : small(value);
}

export const short = (value) => (Math.abs(value) >= 1e3 && Math.abs(value) < 1e15 ? compact(value) : number(value));

export function percent(share) {
  if (share == null) return "–";
  if (share > 0 && share < 0.0001) return "<0.01%";
  const digits = share === 0 || share === 1 ? 0 : share < 0.01 ? 2 : share < 0.1 || share > 0.99 ? 1 : 0;
  return `${(100 * share).toFixed(digits)}%`;
}

// A row from a Beam pipeline does not state its confidence.
export const intervalName = (confidence) => (confidence ? `${+(100 * confidence).toFixed(4)}% interval` : "interval");

// Describes an interval: a value, its bounds, and whether it is exact.
export function bounds([, lower, upper, exact], write = number) {
  if (exact) return "exact";
  if (lower == null && upper == null) return "no bounds";
  if (upper == null) return `at least ${write(lower)}`;
  if (lower == null) return `at most ${write(upper)}`;
  return write(lower) === write(upper) ? "estimated" : `${write(lower)} to ${write(upper)}`;
}

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
