// The charted measures. A point has, for each `name`, its lowest and highest value, and then
// their outermost bounds unless they are exact.

import { number, percent, short } from "./format.js";

const RECORDS = { name: "records", title: "Records" };
export const DISTINCT = { name: "f0", title: "Distinct keys", symbol: "F0" };
export const HOTTEST = {
  name: "share",
  title: "Hottest key’s share",
  symbol: "skew",
  write: percent,
  tick: (share) => `${+(100 * share).toPrecision(3)}%`,
};
export const ENTROPY = {
  name: "entropy",
  title: "Entropy",
  symbol: "variety, in bits",
  write: (bits) => (bits == null ? "–" : bits.toFixed(2)),
};
export const TOTAL = { name: "f1", title: "Total weight", symbol: "F1" };
const ELEMENTS = { ...TOTAL, title: "List elements, or their weight" };
export const SQUARES = { name: "f2", title: "Sum of squares", symbol: "skew, F2" };
const EFFECTIVE = { name: "effective_keys", title: "Equally busy keys", symbol: "F1² / F2" };

// Returns the value, the bounds and whether it is exact, for the point of one window.
export function intervalOf(measure, point) {
  const values = point?.values[measure.name];
  return values && [values[0], ...values.slice(-2), values.length === 2];
}

// Rows from --signed have only the linear figures.
export const isSigned = (row) => !("f0" in row.estimates);

// Rows do not say whether they have weights, and those of one row may add up to its records.
const hasWeights = ({ estimates, records, skipped: { missing, undecodable, bad_weight } }) =>
  estimates.f1?.value !== records - missing - undecodable - bad_weight;

export function measuresFor({ example: row, window, charts }) {
  if (isSigned(row)) return [RECORDS, TOTAL, SQUARES];
  const weighted = hasWeights(row) || (window.row && hasWeights(window.row)) || charts?.points.some(({ values }) => values.f1?.[1] > values.records[1]);
  const totals = row.field.includes("[]") ? [ELEMENTS, EFFECTIVE] : weighted ? [TOTAL, EFFECTIVE] : [];
  return [RECORDS, DISTINCT, HOTTEST, ENTROPY, ...totals];
}

export const write = (measure, value) => (measure.write ?? number)(value);
export const tick = (measure, value) => (measure.tick ?? short)(value);

export const ESTIMATE_NAMES = new Map([
  ["f0", "Distinct keys (F0)"],
  ["f1", "Total (F1)"],
  ["f2", "Self-join size (F2)"],
  ["f3", "Third moment (F3)"],
  ["f_inf", "Hottest key (F∞)"],
  ["entropy", "Entropy (bits)"],
  ["effective_keys", "Equally busy keys"],
  ["repeats", "Repeats"],
  ["live_keys", "Live keys"],
  ["live_bytes", "Live bytes"],
  ["tombstones", "Tombstones"],
]);
