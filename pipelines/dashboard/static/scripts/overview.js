// Lists all sources, those with problems first.

import { opens } from "./address.js";
import { during, ending, opening, place, sentence } from "./changes.js";
import { badge, bars, byId, el, fill, inSteadyOrder, joined, note, table } from "./dom.js";
import { counted, number, percent } from "./format.js";
import { fillHeadline, quietText, staleCause } from "./headline.js";
import { filtered, groupName, key, prose, visible } from "./names.js";
import { ruleBadges } from "./rules.js";
import { sortHeading } from "./sorting.js";
import { SECONDS, ago, elapsed, ended, instant, length, windowAt } from "./times.js";

const FEW = 3;
// For each state: its badge, and how the headline counts it.
const STATES = {
  held: ["■ Held up", "held up"],
  ongoing: [null, "with a change"],
  stale: ["◌ Stale", "stale"],
  ahead: ["◌ Dated ahead", "dated ahead"],
  quiet: ["▼ Partly quiet", "partly quiet"],
  over: [null, "recently changed"],
  idle: ["Idle", "idle"],
  partial: ["Not judged", "with only partial rows"],
  learning: ["… Learning", "still being learnt"],
  steady: ["✓ Steady", "steady"],
  windowless: ["No window", "without a window"],
  waiting: ["No rows yet", "without rows yet"],
  unwatched: ["No longer watched"],
};

// The other columns have the latest window, so a share is told as how the change began.
function changeText(view, change, several) {
  const where = place({ ...view, source: change.source }, change, { fields: several });
  const { kind, value, key: hot } = change;
  const text = kind === "hot_key" ? [hot == null ? "One key" : key(hot, 24), ` began at ${percent(value)}`] : sentence(view, change);
  return joined([text, where, ending(change)], " · ");
}

function stateCell(view, { state, stream = SECONDS, rules, several }) {
  const { name, change, since } = state;
  const title = STATES[name][0] ?? (name === "ongoing" ? `▲ ${change.name}` : `${change.name}, over`);
  const changed = name === "ongoing" || name === "over";
  const from = since != null && name !== "steady" && `since ${name === "held" ? instant(since, "") : windowAt(stream, since)}`;
  const when = changed ? el("button", { className: "plain time", ...opening(view, change) }, during(change, false)) : from && el("span", { className: "muted" }, from);
  const why = {
    // A cause that many share is told once, in the notice above.
    held: () => (view.overview.states.held < FEW ? prose(state.trouble) : ""),
    stale: () => joined([state.lag > 0 && `${counted(state.lag, "offset")} behind`, change && `${change.name} was under way`], " · "),
    ahead: () => "A row’s window has not begun",
    partial: () => "Its rows are partial",
    quiet: () => quietText(view, state.quiet),
    learning: () => (state.dominated ? "One key has dominated from the start" : ""),
  }[name]?.() ?? (changed ? changeText(view, change, !!several) : "");
  return el("td", { className: "state" }, el("div", {}, badge(name, title), when, ruleBadges(rules)), why.length > 0 && note(why));
}

function line(view, each) {
  const { source, stream, state, records, fields = [] } = each;
  const name = el("button", { className: "plain name", ...opens({ source }) }, filtered({ source, where: stream?.where }, 60));
  const label = ({ field, group }) => {
    const parts = [each.several && visible(field, 24), group != null && groupName(view, group, 24)].filter(Boolean);
    return parts.length > 0 && el("span", { className: "muted of" }, parts.join(", "));
  };
  const distinct = fields.filter((one) => one.distinct != null).map((one) => el("div", {}, label(one), !one.exact && "≈ ", number(one.distinct)));
  const hottest = fields.filter((one) => one.share != null).map((one) =>
    el("div", { className: one.share >= 0.25 ? "dominant" : "", data: { id: one.field } }, label(one), one.key != null && key(one.key, 24), el("b", {}, percent(one.share))),
  );
  return el(
    "tr",
    { className: `line ${state.name}`, data: { id: source } },
    el("td", { className: "source" }, name),
    stateCell(view, each),
    el("td", { className: "records" }, number(records), records != null && stream.length > 0 && el("span", { className: "muted" }, ` / ${stream.calendar || length(stream.length)}`), each.partial && badge("partial")),
    el("td", { className: "trend" }, each.trend && bars(each.trend)),
    el("td", { className: "distinct" }, distinct.length ? distinct : "–"),
    el("td", { className: "hottest" }, hottest.length ? hottest : "–"),
    el("td", { className: "lag" }, number(each.lag)),
    el("td", { className: "ended muted" }, state.end == null ? "–" : ago(state.end)),
  );
}

function headline({ states, stopped, end, lag }) {
  const count = (...names) => names.reduce((sum, name) => sum + (states[name] ?? 0), 0);
  const all = count(...Object.keys(states));
  const troubled = count("held", "ongoing", "stale", "ahead", "quiet");
  const parts = Object.entries(STATES).filter(([name]) => count(name)).map(([name, [, text]]) => `${number(count(name))} ${text}`).join(" · ");
  const more = joined([parts && `${parts}.`, end != null && ["The latest window ", ended(end), "."]], " ");
  if (stopped && !count("held")) {
    return { tone: "stale", when: `Stale since ${instant(end)}`, title: ["No new rows for ", elapsed(end)], more: [staleCause({ lag }), " The figures are those of the last windows."], alarm: "Stale" };
  }
  if (troubled) {
    const title = `${number(troubled)} of ${counted(all, "source")} ${troubled > 1 ? "need" : "needs"} a look`;
    return { tone: count("held", "ongoing") ? "ongoing" : "over", when: "All sources", title, more, alarm: title };
  }
  const title = count("steady", "over", "idle") ? "No change is under way" : count("learning") ? "Learning what is usual" : "Nothing is judged yet";
  return { tone: count("steady") && !count("learning") ? "steady" : "", when: "All sources", title, more };
}

export function showOverview(view) {
  const { lines, unwatched, sort } = view.overview;
  const found = headline(view.overview);
  fillHeadline(found);
  document.title = `${found.alarm ? `${found.alarm} · ` : ""}beam-moments`;
  const headings = [
    sortHeading("Source", "name", sort, true),
    sortHeading("State", "state", sort, true),
    sortHeading("Records a window", "rate", sort),
    "Trend",
    sortHeading("Distinct keys", "distinct", sort),
    sortHeading("Busiest key", "share", sort),
    sortHeading("Lag", "lag", sort),
    "Last window",
  ];
  const ordered = inSteadyOrder(byId("sources"), lines, (each) => each.source, location.hash);
  fill(byId("sources"), lines.length ? table(headings, ordered.map((each) => line(view, each))) : note("No watched source has that in its name, or in a change that lasts."));
  byId("unwatched").hidden = !unwatched.length;
  fill(byId("unwatched-title"), `${counted(unwatched.length, "source")} no longer watched`);
  fill(byId("unwatched-list"), unwatched.map(({ source, state }) => el(
    "li",
    { data: { id: source } },
    el("button", { className: "plain name", ...opens({ source }) }, visible(source, 60)),
    state.end != null && el("span", { className: "muted" }, " last window ", ago(state.end)),
  )));
}
