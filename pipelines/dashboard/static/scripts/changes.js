// Changes in words: what happened, when, and which key did it. And the list of them.

import { address, chooses, opens, seriesOf } from "./address.js";
import { copyButton } from "./copying.js";
import { badge, byId, el, fill, inSteadyOrder, joined, note } from "./dom.js";
import { counted, number, percent } from "./format.js";
import { filtered, groupName, key, prose, visible } from "./names.js";
import { windowAt, windowSpan, zoneOf } from "./times.js";

const MORE = 200;
const OF_ALL_FIELDS = ["surge", "drop", "silent", "unreadable"];

export const idOf = ({ source, field, group, where, length, kind, raised }) => JSON.stringify([source, field, group, where, length, kind, raised]);

// The figures are those of the window that raised the change.
export function sentence(view, { kind, value, usual, basis, key: hot, source, field, group }) {
  const whole = group == null ? visible(source, 60) : groupName(view, group);
  if (kind === "hot_key") return [hot == null ? "One key" : key(hot, 60), ` reached ${percent(value)} of ${whole}`];
  if (kind === "missing") return [`${visible(field, 40)} went missing from ${percent(value)} of ${whole}`];
  if (kind === "unreadable") return [`${field ? "" : "Cluster "}${visible(source, 60)} could not be read`];
  if (kind === "silent") return ["Records stopped arriving"];
  if (basis === "limit") return [`A window had ${counted(value, "record")}, and a rule says at ${value > usual ? "most" : "least"} ${number(usual)}`];
  const what = kind === "flood" || kind === "collapse" ? "Distinct keys" : basis === "weight" ? "The total weight" : "Records";
  return [`${what} ${value > usual ? "jumped" : "fell"} from ${number(usual)} to ${number(value)} a window`];
}

export function background({ kind, value, usual, basis, text }) {
  if (kind === "unreadable") return `Cause: ${prose(text.split(" cannot be read: ").at(-1))}, when this was raised.`;
  if (kind === "hot_key" || kind === "missing") return `The usual share is ${basis === "under" ? `under ${Math.ceil(100 * usual)}%` : percent(usual)}.`;
  if (kind === "silent") return `Usually there are ${number(usual)} a window.`;
  if (basis === "limit") return "";
  if (value < usual) return `That is ${percent(value / usual)} of the usual.`;
  return usual > 0 ? `That is ${+(value / usual).toFixed(1)} times the usual.` : "Usually there are none.";
}

// Says how a change came to its end, unless it simply ended.
export function ending({ end, text }) {
  const [how] = text.split(": ");
  return end && how !== "Ended" && how;
}

// Names what the page around it does not.
// A sentence on a share has named its whole already, unless it is to be named `again`.
export function place(view, change, { fields = view.source == null || view.streams.length > 1, again = true } = {}) {
  const named = !again && (change.kind === "hot_key" || change.kind === "missing");
  return [
    view.source == null && change.field && !(named && change.group == null && !change.where.length) && filtered(change, 40),
    fields && !OF_ALL_FIELDS.includes(change.kind) && `field ${visible(change.field, 40)}`,
    view.source != null && fields && change.where.length > 0 && filtered(change, 40),
    change.group != null && !named && groupName(view, change.group),
  ].filter(Boolean).join(", ");
}

export function during(change, zoned = true) {
  const when = change.end ? windowSpan(change, change.start, change.end) : `since ${windowAt(change, change.start)}`;
  return zoned || change.calendar ? `${when} ${zoneOf(change)}` : when;
}

export const badges = (change) => [
  !change.end && (change.stale ? badge("stale", "not known to have ended") : badge("ongoing")),
  change.muted && badge("muted-change", "muted"),
];

// Within a source, a change leaves the search of the list as it is.
export function opening(view, change) {
  if (view.source == null) return opens(change.address);
  const { search = null, listed = null } = Object.fromEntries(address());
  const chart = !change.length && view.stream ? seriesOf(view) : {};
  return opens({ ...change.address, ...chart, search, listed });
}

export function command(change) {
  if (!change.explain) return change.kind !== "unreadable" && note("There is no explain command for this: one side has no records to compare.");
  const { line, note: advice } = change.explain;
  return [el("div", { className: "command" }, el("code", {}, line), copyButton(line, "Copy the explain command", "Copy")), advice && note(advice)];
}

export const copyCommand = (change) => change.explain && copyButton(change.explain.line, "Copy the explain command", "explain", change.explain.note);

export function listChanges(view) {
  const { count, matching, shown } = view.changes;
  byId("changes").hidden = !count;
  byId("change-search").hidden = view.source == null;
  const found = matching < count ? `${number(matching)} found among ${number(count)}` : `${number(count)} in all`;
  fill(byId("changes-note"), joined([found, shown.length < matching && `the first ${number(shown.length)} are listed`, "times are UTC"], " · "));
  const open = new Set(view.window?.pinned ? view.window.changes.map(idOf) : []);
  const list = byId("change-list");
  fill(list, inSteadyOrder(list, shown, idOf, location.hash).map((change) => el(
    "li",
    { className: open.has(idOf(change)) ? "line chosen" : "line", data: { id: idOf(change) } },
    el("button", { className: "plain time", ...opening(view, change) }, during(change, false)),
    el("span", {}, sentence(view, change), el("span", { className: "muted" }, [place(view, change, { again: false }), ending(change)].map((part) => part && ` · ${part}`)), badges(change)),
    copyCommand(change),
  )));
  const rest = matching - shown.length;
  fill(byId("more-changes"), rest > 0 && el("button", chooses({ listed: shown.length + MORE }), `List ${number(Math.min(rest, MORE))} more`));
}
