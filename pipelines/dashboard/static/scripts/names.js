// Escapes keys, groups and fields for display, so that different ones never look alike.
// The table follows the same rules, in transforms/text/names.py, and gives a text the same tag.

import { copyButton } from "./copying.js";
import { el } from "./dom.js";

// Characters that are invisible, or that hide or reorder the text around them.
const UNSEEN = /^ | $|(?<= ) |(?! )[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]/gu;
// Text that spells one of our escapes or tags, or has Greek or Cyrillic letters among Latin ones.
const LOOKALIKE =
  /\\([nrt]|x([0-289a][0-9a-f]|7f)|u[0-9a-f]{4}|U[0-9a-f]{8})|#[0-9a-z]{6}$|^(""|\(empty\))$|[A-Za-z][\u0370-\u052f]|[\u0370-\u052f][A-Za-z]/;

// How a row holds a key that is too long for it.
const SHORTENED = /…#[0-9a-f]{12}/;

const spelled = (text) => [...text.replace(UNSEEN, (letter) => {
  const code = letter.codePointAt(0);
  const [mark, digits] = code < 0x100 ? ["x", 2] : code < 0x10000 ? ["u", 4] : ["U", 8];
  return `\\${mark}${code.toString(16).padStart(digits, "0")}`;
})];

// Returns a short tag made from the text's CRC-32.
function tag(text) {
  let sum = -1;
  for (const byte of new TextEncoder().encode(text)) {
    sum ^= byte;
    for (let bit = 0; bit < 8; bit++) sum = (sum >>> 1) ^ (sum & 1 ? 0xedb88320 : 0);
  }
  return `#${(~sum >>> 0).toString(36).padStart(6, "0").slice(-6)}`;
}

// Text that loses its middle, or that could be taken for another, ends in a tag.
export function visible(text, limit = 200) {
  if (text === "") return "(empty)";
  const letters = spelled(text);
  const doubt = LOOKALIKE.test(text) || text !== text.normalize() ? tag(text) : "";
  if (letters.length + doubt.length <= limit) return letters.join("") + doubt;
  const room = limit - 8;
  const head = Math.floor(room / 3);
  return `${letters.slice(0, head).join("")}…${letters.slice(head - room).join("")}${tag(text)}`;
}

// A source's name, and the conditions that its records meet.
export const filtered = ({ source, where }, limit) =>
  visible(source, limit) + (where?.length ? ` where ${visible(where.join(" and "), 80)}` : "");

// A sentence of the server's. Any name in it has been escaped already.
export const prose = (text) => spelled(text.replaceAll(/ +/g, " ").trim()).join("");

export const key = (text, limit = 80) => el(
  "span",
  { className: "copyable" },
  el("code", { className: "key", title: visible(text, 1000), data: { id: JSON.stringify(text) } }, visible(text, limit)),
  copyButton(text, "Copy the key", null, SHORTENED.test(text) ? "The row holds only this shortened form of the key." : ""),
);

export const groupWord = (view) => (view.by === "@partition" ? "partition" : "group");
export const groupedBy = (view) => (view.by && view.by !== "@partition" ? visible(view.by, 40) : groupWord(view));
export const groupName = (view, group, limit = 40) => `${groupWord(view)} ${visible(group, limit)}`;
export const capital = (text) => text.replace(/./, (letter) => letter.toUpperCase());
