// Shows the job's health: the connection, the lag, and where the records went.

import { byId, el, fill } from "./dom.js";
import { age, moment, number, short } from "./format.js";

const OUTCOMES = {
  counted: "Counted",
  late: "Late",
  missing: "Missing",
  undecodable: "Undecodable",
  bad_weight: "Bad weight",
  bad_time: "Bad time",
  filtered: "Filtered",
};

export function showHealth(view, pulse, connected) {
  document.body.classList.toggle("disconnected", !connected);
  byId("connection").className = `connection ${connected && !pulse.trouble ? "live" : "lost"}`;
  fill(byId("connection"), connected ? (pulse.trouble?.[0] ?? "Live") : "Disconnected");
  const text = connected ? warnings(view, pulse).join(" ") : lostText(pulse);
  byId("notice").hidden = !text;
  fill(byId("notice"), text);
  if (view?.sources) byId("accounting").hidden = true;
  else if (pulse) showAccounting(view, pulse.status);
}

function lostText(pulse) {
  const since = pulse ? ` This is how things stood at ${moment(pulse.now - (pulse.now % 1000), 1000)} UTC.` : "";
  return `The server does not answer.${since} The page keeps trying.`;
}

function warnings(view, { now, status, trouble, notices, unreadable }) {
  const found = [...(trouble?.[1] ?? []), ...notices];
  if (status?.lost && !view?.sources) found.push(`Retention removed ${number(status.lost)} offsets before they were read.`);
  if (unreadable) found.push(`Messages of the results topic that were not rows: ${number(unreadable)}.`);
  const length = view?.streams[view.stream]?.length;
  const quiet = length && now - view.end;
  if (!trouble && quiet > 2 * length + 60_000) {
    const none = view.streams[view.stream].where.length ? "no newer record has met the conditions" : "nothing newer has arrived";
    const cause = status?.lag ? `the reader is ${number(status.lag)} offsets behind` : none;
    found.push(`The latest window ended ${age(quiet)} ago: ${cause}.`);
  }
  return found;
}

function showAccounting(view, status) {
  const stream = view?.streams[view.stream];
  byId("accounting").hidden = !stream && !status;
  if (!stream && !status) return;
  const tallies = new Map(Object.entries(status?.tallies ?? {}));
  const counts = status ? ((stream ? tallies.get(stream.field) : [...tallies.values()][0]) ?? {}) : view.skipped;
  fill(byId("accounting-note"), status ? "Since the monitor started" : "In the chosen window. Rows do not carry lag or late records.");
  const figures = Object.entries(OUTCOMES)
    .filter(([outcome]) => (outcome === "filtered" ? counts.filtered > 0 : status || outcome !== "counted"))
    .map(([outcome, title]) => figure(title, counts[outcome], !["counted", "missing", "filtered"].includes(outcome)));
  fill(byId("tally"), figure("Lag, offsets", status?.lag), figures, status && figure("Lost", status.lost, true));
}

function figure(title, value, troubling) {
  const className = value == null ? "unknown" : troubling && value > 0 ? "trouble" : "";
  const text = value == null ? "unknown" : value < 1e6 ? number(value) : short(value);
  return el("div", {}, el("dt", {}, title), el("dd", { className, title: value ?? "" }, text));
}
