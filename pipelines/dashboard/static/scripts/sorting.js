// Headings that sort their table. The server sorts, since it may send only the first lines.

import { chooses } from "./address.js";
import { el } from "./dom.js";

// `sort` is the current order. Text starts by ascending, and numbers by descending.
export function sortHeading(text, column, sort, ascends = false) {
  const order = { [column]: "ascending", [`-${column}`]: "descending" }[sort];
  const next = (order ? order === "descending" : ascends) ? column : `-${column}`;
  const button = el("button", { className: "plain", ...chooses({ sort: next }) }, text);
  return el("th", { scope: "col", ariaSort: order ?? "none" }, button);
}
