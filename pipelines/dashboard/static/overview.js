// Lists all sources, those with problems first.

import { NAMES } from "./changes.js";
import { badge, byId, el, fill, table } from "./dom.js";
import { age, groupName, length, number, percent, quietText } from "./format.js";
import { filtered, key, visible } from "./names.js";

const STATES = {
  held: "■ Held up",
  quiet: "▼ Partly quiet",
  learning: "… Learning",
  steady: "✓ Steady",
  unjudged: "No window",
  waiting: "No rows yet",
};
const HEADINGS = ["Source", "State", "Records a window", "Trend", "Distinct keys", "Busiest key", "Lag"];

export function bars(values) {
  const most = Math.max(1, ...values);
  return el("span", { className: "bars", ariaHidden: "true" }, values.map((value) => {
    const bar = el("i");
    bar.style.height = `${((100 * value) / most).toFixed(0)}%`;
    return bar;
  }));
}

function line(view, each, now) {
  const { state, stream, change, distinct, share } = each;
  const title = STATES[state] ?? (state === "ongoing" ? `▲ ${NAMES[change.kind]}` : `${NAMES[change.kind]}, over`);
  const stale = each.end && now - each.end > 2 * each.length + 60_000 && `Last window ${age(now - each.end)} ago`;
  const why = each.trouble ?? change?.text ?? (state === "quiet" ? quietText(view, each.quiet) : stale);
  const name = filtered(each, 60);
  const whole = each.group == null ? "" : ` of ${groupName(view, each.group)}`;
  return el(
    "tr",
    {},
    el("td", {}, stream ? el("button", { type: "button", className: "plain", name: JSON.stringify({ stream }) }, name) : name),
    el("td", {}, badge(state, title), why && el("p", { className: "muted" }, visible(why))),
    el("td", {}, stream ? number(each.records) : "–", each.length > 0 && el("span", { className: "muted" }, ` / ${length(each.length)}`)),
    el("td", {}, stream && bars(each.trend)),
    el("td", {}, distinct && !distinct.exact && "≈ ", number(distinct?.value)),
    el("td", { className: share >= 0.25 ? "dominant" : "" }, each.key == null ? "–" : [key(each.key, 28), ` ${percent(share)}${whole}`]),
    el("td", {}, number(each.lag)),
  );
}

export function showOverview(view, now) {
  const { sources } = view;
  const count = (...states) => sources.filter(({ state }) => states.includes(state)).length;
  const troubled = count("held", "ongoing", "quiet");
  const tone = troubled ? "ongoing" : count("steady") && !count("learning") ? "steady" : "";
  const title = troubled ? `${troubled} of ${sources.length} sources ${troubled > 1 ? "need" : "needs"} a look` : "No change is under way";
  const parts = { steady: "steady", over: "recently changed", learning: "still being learnt", waiting: "without rows yet" };
  const rest = Object.entries(parts).filter(([state]) => count(state)).map(([state, text]) => `${count(state)} ${text}`);
  byId("headline").className = `card headline ${tone}`;
  fill(byId("headline"), el("div", {}, el("p", { className: "when" }, "All sources"), el("h1", {}, title), el("p", { className: "more" }, rest.join(" · "))));
  document.title = `${troubled ? `${title} · ` : ""}beam-moments`;
  const text = byId("search").value.trim().toLowerCase();
  const found = sources.filter(({ source }) => source.toLowerCase().includes(text));
  fill(byId("sources"), found.length ? table(HEADINGS, found.map((each) => line(view, each, now))) : el("p", { className: "muted" }, "No source has that in its name."));
}
