// Where the user is: `#/VIEW?NAME=VALUE`. A link is made only here, so none can leave the page.

import { query } from "./api.js";

export const narrow = matchMedia("(max-width: 720px)");

export function here() {
  const [, view = "", search] = location.hash.match(/^#\/(\w*)\??(.*)$/) ?? [];
  return { view, parameters: Object.fromEntries(new URLSearchParams(search)) };
}

export const to = (view, parameters = {}) => `#/${view}${query(parameters)}`;

/** This place, with some parameters changed. */
export function near(changes) {
  const { view, parameters } = here();
  return to(view, { ...parameters, ...changes });
}

export function go(place) {
  location.hash = place;
}
