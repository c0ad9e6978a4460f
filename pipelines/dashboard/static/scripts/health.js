// Shows the job's health: the connection, the lag, and where the records went.

import { byId, el, fill, joined } from "./dom.js";
import { number, short } from "./format.js";
import { prose } from "./names.js";
import { loading } from "./server.js";
import { ago, elapsed, instant } from "./times.js";

const OUTCOMES = {
  counted: "Counted",
  late: "Late",
  missing: "Missing",
  undecodable: "Undecodable",
  bad_weight: "Bad weight",
  bad_time: "Bad time",
  filtered: "Filtered",
};

// Returns the corner's tone and words, and for a page that is no longer renewed a sentence too.
function connection({ view, pulse, failure }) {
  const { status, text } = failure ?? {};
  if (status === 401) return ["lost", "Signed out", "The server does not accept this token. Reload the page to give the new one."];
  if (failure?.drawing) return ["lost", "Error", `The page could not draw this view: ${prose(String(failure.drawing))}.`];
  if (status && text) return ["lost", "Error", `The server answers ${status}: ${prose(text)}`];
  if (pulse?.command === "demo" && (failure || pulse.stopped)) return ["", "Demo ended", "The demo has ended."];
  if (pulse?.stopped) return ["lost", "Stopped", `The ${pulse.command} command has stopped. The page comes back when it is started again.`];
  if (failure) return ["lost", "Disconnected", "The server does not answer. The page keeps trying."];
  if (pulse.trouble) return ["lost", pulse.trouble[0]];
  const { end } = view.state ?? view.overview ?? {};
  if (view.state?.name === "stale" || view.overview?.stopped) return ["old", ["Stale for ", elapsed(end)]];
  if (view.state?.name === "ahead") return ["old", "Dated ahead"];
  if (view.state?.name === "unwatched") return ["", "Not watched"];
  return end == null && !view.status ? ["", "Connected"] : ["live", "Live"];
}

export function showHealth(known) {
  const { view, pulse } = known;
  const [tone, words, frozen] = connection(known);
  document.body.classList.toggle("frozen", !!frozen);
  byId("connection").className = `connection ${tone}`;
  fill(byId("connection"), words);
  const [first, ...causes] = frozen ? [] : (pulse.trouble?.[1] ?? []).map(prose);
  const stood = view && [`This is how things stood at ${instant(view.now)}, `, ago(view.now), "."];
  const sentences = frozen ? [frozen, stood, view && loading() && "What you chose since cannot be shown."] : [first, ...warnings(view, pulse)];
  const details = causes.length > 0 && el("details", {}, el("summary", {}, "Details"), causes.map((cause) => el("p", {}, cause)));
  byId("notice").hidden = !sentences.some(Boolean);
  fill(byId("notice"), el("p", {}, joined(sentences, " ")), details);
}

const warnings = ({ notices, status }, pulse) => [
  ...[...notices, ...pulse.notices].map(prose),
  status?.lost > 0 && `Retention removed ${number(status.lost)} offsets before they were read.`,
  pulse.unreadable > 0 && `Messages of the results topic that were not rows: ${number(pulse.unreadable)}.`,
];

export function showAccounting({ stream, status, window }) {
  const skipped = window?.row && window.skipped;
  byId("accounting").hidden = !status && !skipped;
  if (!status && !skipped) return;
  const tallies = new Map(Object.entries(status?.tallies ?? {}));
  const counts = status ? ((stream ? tallies.get(stream.field) : [...tallies.values()][0]) ?? {}) : skipped;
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
