// What is shown is one value, kept in the address. A link, a reload and Back therefore agree.
// pipelines/dashboard/page/address.py lists its parts.

let listener = () => {};
let lastGesture = null;

export const address = () => new URLSearchParams(location.hash.slice(1));

export function onAddress(changed) {
  listener = changed;
  window.addEventListener("hashchange", () => {
    lastGesture = null;
    changed();
  });
}

function withParts(base, parts) {
  for (const [name, value] of Object.entries(parts)) {
    if (value == null) base.delete(name);
    else base.set(name, value);
  }
  return String(base);
}

// Each change is a step that Back undoes, but a run of one `gesture`, such as typing, is one step.
function go(next, gesture) {
  if (next === String(address())) return;
  history[gesture && gesture === lastGesture ? "replaceState" : "pushState"](null, "", `#${next}`);
  lastGesture = gesture;
  listener();
}

// Changes these parts and keeps the others. A null removes a part.
export const choose = (parts, gesture) => go(withParts(address(), parts), gesture);

// Goes to an address that has only these parts.
export const open = (parts) => go(withParts(new URLSearchParams(), parts));

// Writes down what the server chose, without a step in the history. Returns the new address.
export function complete(parts) {
  const next = withParts(address(), parts);
  if (next !== String(address())) history.replaceState(null, "", `#${next}`);
  return next;
}

// The parts that name the view's stream and a group of it, in place of a source and a field.
export const seriesOf = (view, group = view.group) => ({ source: null, field: null, stream: view.stream.name, group });

// Properties for a control that does the above when it is clicked.
export const chooses = (parts) => ({ type: "button", data: { choose: JSON.stringify(parts) } });
export const opens = (parts) => ({ type: "button", data: { open: JSON.stringify(parts) } });
