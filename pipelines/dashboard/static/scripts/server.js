// Keeps asking the server how the job is, and what the address shows.

import { address } from "./address.js";
import { setClock } from "./times.js";

const PULSE_MILLIS = 1000;
// Lag, mutes and the age of rows change without a new row.
const VIEW_MILLIS = 5000;
const PATIENCE_MILLIS = 15_000;
// A view that is costly to make is renewed only so often that the server rests most of the time.
const REST = 4;

// `view` is the answer for the address `shown`. `failure` is why the last request failed.
export const known = { view: null, shown: null, pulse: null, failure: null };

let listener = () => {};
let request = null;
let restUntil = 0;

export const loading = () => known.shown !== String(address());

async function get(path, signal) {
  // A browser refuses a relative address if the page's own holds the token.
  const response = await fetch(new URL(path, location.origin + location.pathname), { signal });
  if (response.ok) return response.json();
  const plain = response.headers.get("Content-Type")?.startsWith("text/plain");
  throw { status: response.status, text: plain ? await response.text() : "" };
}

function due({ revision, now, stopped }) {
  const { view } = known;
  if (loading() || known.failure) return true;
  return (stopped || performance.now() > restUntil) && (revision !== view.revision || now - view.now > VIEW_MILLIS);
}

// Asks at once, and drops any request that is under way.
export async function refresh() {
  request?.abort();
  const own = (request = new AbortController());
  const timer = setTimeout(() => own.abort(), PATIENCE_MILLIS);
  const asked = String(address());
  let [pulse, view, failure] = [known.pulse, null, null];
  try {
    pulse = await get("page/pulse", own.signal);
    setClock(pulse.now);
    if (due(pulse)) {
      const began = performance.now();
      view = await get(`page/view?${asked}`, own.signal);
      restUntil = performance.now() + REST * (performance.now() - began);
    }
  } catch (error) {
    failure = { status: error.status, text: error.text };
  }
  clearTimeout(timer);
  if (request !== own) return;
  request = null;
  Object.assign(known, { pulse, failure }, view && { view, shown: asked });
  listener(view != null);
}

// `heard` is told of every answer, and whether it brought a view.
export function keepAsking(heard) {
  listener = heard;
  refresh();
  setInterval(() => request || refresh(), PULSE_MILLIS);
}
