// The charted measures. `of(point)` returns [value, lower, upper, exact], or undefined.

import { number, percent, short } from "./format.js";

export const RECORDS = {
  title: "Records",
  of: (point) => [point.records, point.records, point.records, true],
};
export const DISTINCT = { title: "Distinct keys", symbol: "F0", of: (point) => point.estimates.f0 };
export const HOTTEST = {
  title: "Skew: the hottest key’s share",
  symbol: "F∞ / F1",
  write: percent,
  tick: (share) => `${+(100 * share).toPrecision(3)}%`,
  of({ estimates: { f1, f_inf } }) {
    if (!f_inf || !(f1?.[0] > 0)) return undefined;
    return [...f_inf.slice(0, 3).map((count) => (count == null ? null : count / f1[0])), f_inf[3]];
  },
};
export const ENTROPY = {
  title: "Variety: entropy",
  symbol: "bits",
  write: (bits) => (bits == null ? "–" : bits.toFixed(2)),
  of: (point) => point.estimates.entropy,
};
export const TOTAL = { title: "Total weight", symbol: "F1", of: (point) => point.estimates.f1 };
const ELEMENTS = { ...TOTAL, title: "List elements, or their weight" };
export const SQUARES = { title: "Skew: sum of squares", symbol: "F2", of: (point) => point.estimates.f2 };
const EFFECTIVE = { title: "Equally busy keys", symbol: "F1² / F2", of: (point) => point.estimates.effective_keys };

// Rows from --signed have only the linear figures.
export const isSigned = (row) => !("f0" in row.estimates);

export function measuresFor(row) {
  if (isSigned(row)) return [RECORDS, TOTAL, SQUARES];
  const { missing, undecodable, bad_weight } = row.skipped;
  const weighted = row.estimates.f1?.value !== row.records - missing - undecodable - bad_weight;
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
