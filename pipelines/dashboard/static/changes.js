// The headline and the list of changes: what happened, when, and which key did it.

import { badge, byId, el, fill } from "./dom.js";
import { groupName, number, percent, quietText, windowAt, windowSpan, zoneOf } from "./format.js";
import { filtered, key, visible } from "./names.js";

// A change that is over stays in the headline for this many windows.
const RECENT_WINDOWS = 10;

export const NAMES = {
  hot_key: "Hot key",
  flood: "Flood of keys",
  collapse: "Collapse in keys",
  surge: "Surge in records",
  drop: "Drop in records",
  silent: "Silence",
  missing: "Missing values",
  unreadable: "Unreadable",
};

const DOMINANT_SHARE = 0.25;

// The figures are those of the window that raised the change.
function sentence({ kind, value, usual, key: hot, source, field, group }, view) {
  const whole = group == null ? visible(source, 60) : groupName(view, group);
  if (kind === "hot_key") return [hot == null ? "One key" : key(hot, 60), ` reached ${percent(value)} of ${whole}`];
  if (kind === "missing") return [`${visible(field, 40)} went missing from ${percent(value)} of ${whole}`];
  if (kind === "unreadable") return [`${field ? "" : "Cluster "}${visible(source, 60)} could not be read`];
  if (kind === "silent") return ["Records stopped arriving"];
  const what = kind === "flood" || kind === "collapse" ? "Distinct keys" : "Records";
  return [`${what} ${value > usual ? "jumped" : "fell"} from ${number(usual)} to ${number(value)} a window`];
}

function background({ kind, value, usual, text }) {
  if (kind === "unreadable") return `Cause: ${visible(text.split(" cannot be read: ").at(-1), 400)}.`;
  if (kind === "hot_key" || kind === "missing") return `The usual share is ${percent(usual)}.`;
  if (kind === "silent") return `Usually there are ${number(usual)} a window.`;
  if (value < usual) return `That is ${percent(value / usual)} of the usual.`;
  return usual > 0 ? `That is ${+(value / usual).toFixed(1)} times the usual.` : "Usually there are none.";
}

// Mentions a dominant key even if it is not a change.
function dominance(view) {
  const { key: hot, estimates: { f1, f_inf } } = view.points.at(-1);
  const share = f_inf?.[0] / f1?.[0];
  const whole = view.group == null ? filtered(view.streams[view.stream], 40) : groupName(view, view.group);
  return hot != null && share >= DOMINANT_SHARE && [" In the latest window ", key(hot, 60), ` holds ${percent(share)} of ${whole}.`];
}

function place(view, episode) {
  const own = view.streams[episode.stream];
  const stream = own && view.streams.length > 1 ? ` in ${filtered(own, 40)}, field ${visible(own.field, 40)}` : "";
  return stream + (episode.group == null ? "" : `${stream ? "," : " in"} ${groupName(view, episode.group)}`);
}

// A control's name encodes what it selects; page.js handles the click.
const choiceOf = (view, episode) =>
  JSON.stringify(episode.stream == null ? {} : { stream: view.streams[episode.stream].name, group: episode.group, window: episode.raised });

// A change without a stream is timed to the second.
const streamOf = (view, episode) => view.streams[episode?.stream] ?? { length: 1000 };

function during(view, episode) {
  const { start, end } = episode;
  return end ? windowSpan(streamOf(view, episode), start, end) : `since ${windowAt(streamOf(view, episode), start)}`;
}
const since = (stream, start) => `since ${windowAt(stream, start)} ${zoneOf(stream)}`;

function headline(view) {
  const [first] = view.episodes;
  const stream = view.streams[view.stream];
  const changed = streamOf(view, first);
  if (first && !first.end) {
    const when = `${NAMES[first.kind]} ${since(changed, first.start)}`;
    const others = view.episodes.filter((episode) => !episode.end).length - 1;
    const more = others ? ` ${others} more ${others > 1 ? "changes are" : "change is"} listed below.` : "";
    return ["ongoing", when + place(view, first), sentence(first, view), background(first) + more, first];
  }
  if (view.heat?.quiet.length) return ["over", "Partly quiet", quietText(view, view.heat.quiet), "The heat map shows since when."];
  if (first && view.starts.at(-1) - first.end < RECENT_WINDOWS * (view.streams[first.stream] ?? stream).length) {
    const when = `${NAMES[first.kind]}, ${during(view, first)} ${zoneOf(changed)}`;
    const [how] = first.text.split(": ");
    const after = how === "Ended" ? "It is over." : how.startsWith("Now usual") ? "It now counts as usual." : `${how}.`;
    return ["over", when + place(view, first), sentence(first, view), `${background(first)} ${after}`, first];
  }
  const { records, key: hot, estimates: { f0 } } = view.points.at(-1);
  const summary = `${number(records)} records${f0 ? ` with ${f0[3] ? "" : "about "}${number(f0[0])} distinct keys` : ""}`;
  const where = view.group == null ? "" : `In ${groupName(view, view.group)}: `;
  if (!stream.length) return ["", "All records, without a window", where + summary, hot != null && ["The busiest key is ", key(hot), "."]];
  if (!view.judged) return ["", "Learning what is usual", where + summary, "Changes show once enough windows have been seen."];
  const steady = first ? since(changed, first.end) : since(stream, view.starts[0]);
  return ["steady", "Steady", `No marked change ${steady}`, `${where}${summary} in the latest window.`];
}

export function showChanges(view) {
  const [tone, when, title, more, episode] = headline(view);
  byId("headline").className = `card headline ${tone}`;
  fill(
    byId("headline"),
    el("div", {}, el("p", { className: "when" }, when), el("h1", {}, title), el("p", { className: "more" }, more, view.streams[view.stream].length > 0 && dominance(view))),
    episode?.stream != null && el("button", { type: "button", name: choiceOf(view, episode) }, "Show this window"),
  );
  const source = filtered(view.streams[view.stream], 40);
  document.title = `${tone === "ongoing" ? `${NAMES[episode.kind]} · ` : ""}${source} · beam-moments`;
}

export function listChanges(view) {
  byId("changes").hidden = !view.episodes.length;
  fill(byId("change-list"), view.episodes.map((each) => el("li", {}, el(
    "button",
    { type: "button", className: "plain", name: choiceOf(view, each) },
    el("time", {}, during(view, each)),
    el("span", {}, sentence(each, view), el("span", { className: "muted" }, place(view, each).replace(" in ", " · ")), !each.end && badge("ongoing")),
  ))));
}

export function changeIn(view, group, start) {
  const found = view.episodes.find(
    (each) => each.stream === view.stream && each.group === group && each.start <= start && start <= each.last,
  );
  return found && { ...found, name: NAMES[found.kind].toLowerCase() };
}
