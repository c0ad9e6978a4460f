// Building the page. Strings become text nodes, so nothing in a row is ever read as markup.

export const byId = (id) => document.getElementById(id);

export function el(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...present(children));
  return node;
}

// An unchanged part is left alone, so that an update neither clears the reader's selection nor
// makes a screen reader repeat it. Otherwise the focus returns to the control with the same name.
export function fill(node, ...children) {
  const fresh = el("div", {}, children);
  if (fresh.innerHTML === node.innerHTML) return;
  const focused = node.contains(document.activeElement) ? document.activeElement.name : null;
  node.replaceChildren(...fresh.childNodes);
  if (focused) {
    [...node.querySelectorAll("button")].find((b) => b.name === focused)?.focus({ preventScroll: true });
  }
}

export function table(headings, rows) {
  const head = el("tr", {}, headings.map((text) => el("th", { scope: "col" }, text)));
  return el("table", {}, el("thead", {}, head), el("tbody", {}, rows));
}

export function meter(share) {
  const bar = el("i");
  bar.style.width = `${(100 * Math.min(1, Math.max(0, share))).toFixed(2)}%`;
  return el("span", { className: "meter" }, bar);
}

export const badge = (kind, text = kind) => el("span", { className: `badge ${kind}` }, text);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);
