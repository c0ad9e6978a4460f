// A source's state now, and how old that knowledge is. It does not depend on the chosen window.

import { background, copyCommand, during, ending, opening, place, sentence } from "./changes.js";
import { byId, el, fill, joined } from "./dom.js";
import { counted, number, percent } from "./format.js";
import { DISTINCT, HOTTEST, intervalOf } from "./measures.js";
import { capital, filtered, groupName, key, prose, visible } from "./names.js";
import { ruleLines } from "./rules.js";
import { SECONDS, elapsed, ended, instant, windowAt, windowSpan, zoneOf } from "./times.js";

const DOMINANT_SHARE = 0.25;

export const quietText = (view, groups) =>
  `No records in ${groups.slice(0, 3).map((group) => groupName(view, group)).join(", ")}${groups.length > 3 ? " and others" : ""}`;

export function staleCause({ lag }) {
  if (lag) return `The reader is ${counted(lag, "offset")} behind.`;
  return lag === 0 ? "The reader has no lag, but its windows are not closing." : "The job that writes the rows may have stopped, or no records came.";
}

const at = (view, time) => `${windowAt(view.stream ?? SECONDS, time)} ${zoneOf(view.stream ?? SECONDS)}`;

function aboutChange(view, change, tone) {
  const where = place(view, change);
  const others = view.lasting - !change.end;
  return {
    tone,
    change,
    when: `${change.name}${change.end ? "," : ""} ${during(change)}${where && ` in ${where}`}`,
    title: sentence(view, change),
    more: [background(change), change.end && `${ending(change) || "It is over"}.`, others > 0 && `${number(others)} more ${others > 1 ? "changes last" : "change lasts"}.`],
  };
}

function summary(view) {
  const distinct = intervalOf(DISTINCT, view.latest);
  const where = view.group == null ? "" : `In ${groupName(view, view.group)}: `;
  const keys = distinct ? ` with ${distinct[3] ? "" : "about "}${counted(distinct[0], "distinct key")}` : "";
  return `${where}${counted(view.latest.values.records[0], "record")}${keys}`;
}

// Says when the charted series had its last row, and names a key that dominates it.
function lastRow(view, change) {
  const { latest, stream } = view;
  if (!latest || !stream.length) return null;
  const share = intervalOf(HOTTEST, latest)?.[0];
  const whole = view.group == null ? filtered(stream, 40) : groupName(view, view.group);
  const dominant = latest.key != null && share >= DOMINANT_SHARE && [" In it ", latest.key === change?.key ? "that key" : key(latest.key, 60), ` had ${percent(share)}.`];
  return [`The last ${latest.until > latest.end ? "kept " : ""}window of ${whole}, ${windowSpan(stream, latest.start, latest.end)}, `, ended(latest.end), ".", dominant];
}

function headline(view) {
  const { state, stream, latest } = view;
  const source = visible(view.source, 60);
  if (view.outage) return aboutChange(view, view.outage, "ongoing");
  switch (state.name) {
    case "held":
      return { tone: "ongoing", when: `Held up since ${instant(state.since)}`, title: `${source} cannot be read to its end`, more: [`${prose(state.trouble)}.`] };
    case "ongoing":
      return aboutChange(view, state.change, "ongoing");
    case "stale": {
      const open = state.change && [`A change was under way, ${joined([during(state.change), place(view, state.change, { again: false })], ", in ").join("")}: `, sentence(view, state.change), "."];
      return { tone: "stale", change: state.change, when: `Stale since ${at(view, state.since)}`, title: ["No new rows for ", elapsed(state.since)], more: [staleCause(state), open] };
    }
    case "ahead":
      return { tone: "stale", when: "Dated ahead", title: "The last row is of a window that has not begun", more: ["A record’s time or a clock is wrong. It cannot be told whether the rows are current."] };
    case "partial":
      return { when: `Not judged since ${at(view, state.since)}`, title: ["Only partial rows for ", elapsed(state.since)], more: ["No change is looked for in a window that was not read whole."] };
    case "unwatched":
      return { when: "No longer watched", title: `${source} has been deleted, or left out of this run`, more: ["This is its history."] };
    case "idle": {
      const none = stream.where.length ? "No newer record has met the conditions" : "No newer record has been counted";
      const more = view.status.first_open_end ? "New records have come, and their window is still open." : `${none}, and the reader is up to date.`;
      return { when: `Idle since ${at(view, state.since)}`, title: ["No rows for ", elapsed(state.since)], more: [more] };
    }
    case "waiting":
      return { when: "No rows yet", title: "Waiting for the first window", more: ["A window appears when it has ended and its grace period has passed. One with no records has no row."] };
    case "quiet":
      return { tone: "over", when: `Partly quiet since ${at(view, state.since)}`, title: quietText(view, state.quiet), more: ["The heat map shows each group."] };
  }
  if (!latest) return { when: "No rows", title: `No row of ${groupName(view, view.group)} is known`, more: [] };
  if (!stream.length) return { when: "All records, without a window", title: summary(view), more: [latest.key != null && ["The busiest key is ", key(latest.key)]] };
  if (latest.overdue) {
    const what = view.group == null ? `field ${visible(stream.field, 40)}` : groupName(view, view.group);
    const [tone, name] = view.status ? ["", "Idle"] : ["stale", "Stale"];
    return { tone, when: `${name} since ${at(view, latest.until)}`, title: [`No row of ${what} for `, elapsed(latest.until)], more: [`The rest of ${source} has newer rows.`] };
  }
  if (state.name === "over") return aboutChange(view, state.change, "over");
  if (state.name === "learning" || latest.learning) {
    const why = state.dominated
      ? "One key has dominated from the start, so it is too early to tell whether that is usual."
      : "Changes show once enough windows have been seen.";
    const since = state.name === "learning" && state.since != null ? `, since ${at(view, state.since)}` : "";
    return { when: `Learning what is usual${since}`, title: summary(view), more: [why] };
  }
  return { tone: "steady", when: "Steady", title: `No marked change since ${at(view, state.since)}`, more: [`${capital(summary(view))}.`] };
}

export function fillHeadline({ tone = "", when, title, more }, actions, foot) {
  byId("headline").className = `card headline ${tone}`;
  const text = el("div", {}, el("p", { className: "when" }, when), el("h1", {}, title), el("p", { className: "more" }, more), foot);
  fill(byId("headline"), text, actions);
}

// Returns the change that it speaks of.
export function showHeadline(view) {
  const found = headline(view);
  const { change, tone } = found;
  const rules = view.state.name === "unwatched" ? [] : ruleLines(view.rules);
  fillHeadline(
    { ...found, when: view.window?.pinned ? `Now: ${found.when}` : found.when, more: joined([...found.more, lastRow(view, change)], " ") },
    change && el("div", { className: "actions" }, view.stream && el("button", opening(view, change), "Show this window"), copyCommand(change)),
    rules.length > 0 && el("p", { className: "rules" }, rules),
  );
  const alarm = tone === "ongoing" ? (change?.name ?? "Held up") : tone === "stale" && "Stale";
  document.title = joined([alarm, visible(view.source, 40), "beam-moments"], " · ").join("");
  return change;
}
