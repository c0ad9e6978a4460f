// Building the page. Strings become text nodes, so nothing in a row is ever read as markup.

export const byId = (id) => document.getElementById(id);

// `data` and `style` are objects. An element with `data.id` keeps its node when it moves.
export function el(tag, { data, style, ...properties } = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  Object.assign(node.dataset, data);
  Object.assign(node.style, style);
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

// Changes only what differs, so that an update keeps the reader's selection and focus.
export const fill = (node, ...children) => patchChildren(node, el("div", {}, children));

function patchChildren(node, fresh) {
  const spare = new Map();
  const kind = (child) => `${child.nodeName} ${child.dataset?.id ?? ""}`;
  for (const child of node.childNodes) spare.get(kind(child))?.push(child) ?? spare.set(kind(child), [child]);
  const wanted = [...fresh.childNodes].map((child) => patch(spare.get(kind(child))?.shift(), child));
  for (const child of [...spare.values()].flat()) child.remove();
  // Moving a node would take the selection or the focus from it, so the others move around it.
  const held = [getSelection().isCollapsed ? null : getSelection().anchorNode, document.activeElement];
  let next = node.firstChild;
  for (const child of wanted) {
    if (child === next || held.some((each) => each && child.contains(each))) next = child.nextSibling;
    else node.insertBefore(child, next);
  }
}

function patch(old, fresh) {
  if (!old || old.isEqualNode(fresh)) return old ?? fresh;
  if (old.nodeType === Node.TEXT_NODE) return Object.assign(old, { data: fresh.data });
  if (old.open) fresh.open = true;
  for (const { name } of [...old.attributes]) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (name === "style") old.style.cssText = value;
    else if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patchChildren(old, fresh);
  return old;
}

const orders = new WeakMap();

// Returns the items in the order that they last had, while the pointer is over `node` and the
// reader has chosen nothing new. So what is under the pointer stays there.
export function inSteadyOrder(node, items, idOf, choice) {
  const last = orders.get(node);
  const pointed = matchMedia("(hover: hover)").matches && node.matches(":hover");
  const places = new Map(pointed && last?.choice === choice ? last.ids.map((id, place) => [id, place]) : []);
  const place = (item) => places.get(idOf(item)) ?? places.size;
  const ordered = items.toSorted((one, other) => place(one) - place(other));
  orders.set(node, { choice, ids: ordered.map(idOf) });
  return ordered;
}

// A heading is its text, or a whole cell.
export function table(headings, rows) {
  const head = el("tr", {}, headings.map((each) => (each instanceof Node ? each : el("th", { scope: "col" }, each))));
  return el("table", {}, el("thead", {}, head), el("tbody", {}, rows));
}

export function meter(share) {
  const width = `${(100 * Math.min(1, Math.max(0, share))).toFixed(2)}%`;
  return el("span", { className: "meter" }, el("i", { style: { width } }));
}

// A null is a window without a row.
export function bars(values) {
  const most = Math.max(1, ...values);
  return el("span", { className: "bars", ariaHidden: "true" }, values.map((value) =>
    el("i", value == null ? { className: "none" } : { style: { height: `${((100 * value) / most).toFixed(0)}%` } }),
  ));
}

export const badge = (kind, text = kind) => el("span", { className: `badge ${kind}` }, text);
export const note = (...parts) => el("p", { className: "muted" }, parts);

// Returns the parts that are present, with `between` between them.
export const joined = (parts, between) => parts.filter(Boolean).flatMap((part, index) => (index ? [between, part] : [part]));
