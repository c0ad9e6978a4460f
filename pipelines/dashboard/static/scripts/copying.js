// Copying keys and commands whole, however they are shortened or escaped on the page.

import { byId, el, fill } from "./dom.js";

const SHOWN_MILLIS = 1800;
let timer;

// The text is held as JSON, which an attribute keeps unchanged whatever its characters.
// `remark` is shown when it has been copied.
export const copyButton = (text, label, words, remark = "") => el(
  "button",
  { type: "button", className: words ? "copy worded" : "copy", title: label, ariaLabel: label, data: { copy: JSON.stringify(text), remark } },
  words,
);

export async function copy(text, remark) {
  let done = true;
  try {
    await navigator.clipboard.writeText(text);
  } catch {
    // A page that is served over plain HTTP, other than from localhost, has no clipboard.
    const supply = (event) => put(event, text);
    document.addEventListener("copy", supply);
    done = document.execCommand("copy");
    document.removeEventListener("copy", supply);
  }
  fill(byId("toast"), done ? (remark ? `Copied. ${remark}` : "Copied") : "The browser does not allow copying. Select the text instead.");
  clearTimeout(timer);
  timer = setTimeout(() => fill(byId("toast")), done && !remark ? SHOWN_MILLIS : 4 * SHOWN_MILLIS);
}

function put(event, text) {
  event.clipboardData.setData("text/plain", text);
  event.preventDefault();
}

// Copying a selection of a whole key gives the key itself.
document.addEventListener("copy", (event) => {
  const selection = getSelection();
  const text = String(selection).trim();
  const node = [...document.querySelectorAll(".key")].find((each) => each.textContent === text && selection.containsNode(each, true));
  if (node) put(event, JSON.parse(node.dataset.id));
});
