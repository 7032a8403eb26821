// Signs in, picks the view, and says how the connection stands.

import * as api from "./api.js";
import { h, show } from "./dom.js";
import { badge, empty, prose } from "./parts.js";
import { here, narrow, to } from "./places.js";
import { refreshSoon, visit } from "./screen.js";
import * as stream from "./stream.js";
import * as conversations from "./views/conversations.js";
import * as memory from "./views/memory.js";
import * as mesh from "./views/mesh.js";
import * as records from "./views/records.js";
import * as work from "./views/work.js";

const VIEWS = new Map(Object.entries({ mesh, memory, records, work, conversations }));
const BANNERS = {
  away: "The daemon is away, so this may be out of date. It resumes after `meshnode up`.",
  ended: "Your sign-in has ended. Run `meshnode open` to sign in again.",
};

let identity = "";

async function arrive() {
  const code = location.hash.match(/^#code=(.*)$/)?.[1];
  if (code !== undefined || !VIEWS.has(here().view)) history.replaceState(null, "", to("mesh"));
  let refusal = "This tab is not signed in";
  if (code !== undefined) {
    await api.signIn(code).catch((error) => {
      const isSpent = error instanceof api.SignInError;
      refusal = isSpent ? "This link has been used, or has expired" : error.message;
    });
    listen();
  }
  document.querySelector("dialog")?.close();
  const view = VIEWS.get(here().view);
  document.title = `${view.title} · meshnode`;
  show(document.getElementById("views"), [...VIEWS].map(tab));
  const advice = "Each link works once, in one tab. For a new one, run:";
  const signedOut = { render: async () => empty(refusal, advice, "meshnode open") };
  await visit(api.hasToken() ? view : signedOut);
}

function tab([name, view]) {
  return h("a", { href: to(name), "aria-current": name === here().view && "page" }, view.title);
}

/** A browser has six connections to one host, so a hidden tab gives its stream up. */
function listen() {
  if (document.hidden || !api.hasToken()) stream.stop();
  else stream.follow(connectionIs, refreshSoon);
}

function connectionIs(state) {
  const who = identity && h("span.who", identity);
  show(document.getElementById("connection"), who, badge(state === "ended" ? "signed out" : state));
  show(document.getElementById("banner"), state in BANNERS && h("p", prose(BANNERS[state])));
  if (state === "live") {
    refreshSoon();
    api.get("status").then(introduce, () => {}); // the stream reports any failure
  }
}

function introduce(status) {
  const known = identity;
  identity = `${api.user()} on ${status.name}`;
  if (identity !== known) connectionIs("live");
}

addEventListener("hashchange", arrive);
document.addEventListener("visibilitychange", listen);
narrow.addEventListener("change", refreshSoon);
if (!location.hash.startsWith("#code=")) listen();
arrive();
