// The mutes and rules that apply to a source.

import { badge, el } from "./dom.js";
import { counted, number } from "./format.js";
import { visible } from "./names.js";
import { instant, now } from "./times.js";

function muteText({ start, end, reason }) {
  const when = start > now() ? `Will be muted from ${instant(start)} until ${instant(end)}` : `Muted until ${instant(end)}`;
  return reason ? `${when}: ${visible(reason)}` : when;
}

function ruleText({ numbers, sensitivity, timezone, ignore, at_most, at_least, receivers }) {
  const effects = [
    at_most != null && `at most ${number(at_most)} records a window`,
    at_least != null && `at least ${number(at_least)} records a window`,
    ignore.length > 0 && `ignores ${ignore.join(", ")}`,
    sensitivity !== "normal" && `${sensitivity} sensitivity`,
    timezone !== "UTC" && `rhythms in ${visible(timezone, 40)}`,
    numbers.length > 0 && receivers > 0 && `tells ${counted(receivers, "receiver")}`,
  ].filter(Boolean).join(" · ");
  const which = numbers.length ? `Rule${numbers.length > 1 ? "s" : ""} ${numbers.join(", ")}` : effects && "All sources";
  return which && effects ? `${which}: ${effects}` : which;
}

// For a source's page.
export const ruleLines = (rules) =>
  [...rules.mutes.map(muteText), ruleText(rules)].filter(Boolean).map((text) => el("span", { className: "rule" }, text));

// For a line of the overview.
export function ruleBadges(rules) {
  const titled = (node, title) => Object.assign(node, { title });
  const mute = rules.mutes.filter(({ start }) => start <= now()).toSorted((one, other) => other.end - one.end)[0];
  return [
    mute && titled(badge("muted-change", `muted until ${instant(mute.end, "")}`), muteText(mute)),
    rules.numbers.length > 0 && titled(badge("ruled", `rule ${rules.numbers.join(", ")}`), ruleText(rules)),
  ];
}
