// Keeps the visible view up to date. One refresh runs at a time, and a slow one slows their pace.

import { AwayError, SignInError } from "./api.js";
import { h, show } from "./dom.js";
import { problem } from "./parts.js";
import { here } from "./places.js";

const MIN_GAP_MS = 200;
const POLL_MS = 10_000; // for what makes no event, and for ages

const main = document.getElementById("view");

let view = null;
let isNew = false; // whether the page still shows the place before this one
let latest = 0;
let isDrawing = false;
let isWanted = false;
let restedAt = 0;
let timer = 0;

/** A view has `render(parameters)`, and may have `pollMs`. */
export async function visit(next) {
  view = next;
  isNew = true;
  main.setAttribute("aria-busy", "true");
  await refresh();
}

/** Draws now. What an earlier call is still fetching is dropped. */
export async function refresh() {
  if (view === null) return;
  const [mine, started] = [++latest, performance.now()];
  clearTimeout(timer);
  [isDrawing, isWanted] = [true, false];
  const content = await view.render(here().parameters).catch(explain);
  if (mine !== latest) return;
  if (content) present(content);
  const now = performance.now();
  [isDrawing, restedAt] = [false, now + Math.max(MIN_GAP_MS, 2 * (now - started))];
  if (isWanted) refreshSoon();
  else timer = setTimeout(refreshSoon, view.pollMs ?? POLL_MS);
}

export function refreshSoon() {
  isWanted = true;
  if (isDrawing || document.hidden) return;
  clearTimeout(timer);
  timer = setTimeout(refresh, restedAt - performance.now());
}

/** While the node is out of reach, what is on the page stays, and the banner says why. */
function explain(error) {
  const isOutOfReach = error instanceof AwayError || error instanceof SignInError;
  return isOutOfReach && !isNew ? null : problem(error);
}

function present(content) {
  const hadFocus = main.contains(document.activeElement);
  show(main, h("div.view", { key: here().view }, content));
  const hasLostFocus = hadFocus && !main.contains(document.activeElement);
  if (hasLostFocus) main.focus({ preventScroll: true });
  if (isNew) {
    main.removeAttribute("aria-busy");
    const end = main.querySelector("[data-start-here]");
    if (end) end.scrollIntoView({ block: "end" });
    else scrollTo(0, 0);
  }
  isNew = false;
}
