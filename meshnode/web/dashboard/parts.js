// What the views are made of.

import { h, svg } from "./dom.js";
import { near } from "./places.js";
import { ago, capital, number, written } from "./words.js";

// Each tone has a colour and a shape, and each state is also said in words.
const SHAPES = {
  good: "M2.5 6.5 5 9l4.5-6",
  busy: "M10 6a4 4 0 1 1-4-4",
  waiting: "M6 1.5a4.5 4.5 0 1 0 .01 0M6 3.8V6l1.5 1",
  warning: "M6 1.5 11 10.5H1zM6 5.5v2",
  bad: "M3 3l6 6M9 3l-6 6",
  idle: "M3 6h6",
};
const STATES = {
  good: ["live", "connected", "in sync", "completed", "finished", "valid"],
  busy: ["running", "active", "processing", "generating", "ahead"],
  waiting: ["waiting", "pending", "triggered", "retrying", "behind"],
  warning: ["away", "stale", "conflict", "diverged", "blocked", "changed", "unmerged"],
  bad: ["failed", "dead", "revoked", "signed out"],
};

export function toneOf(state) {
  return Object.keys(STATES).find((tone) => STATES[tone].includes(state)) ?? "idle";
}

export const shape = (tone, attributes) => svg("path.shape", { d: SHAPES[tone], ...attributes });

export function badge(state) {
  const tone = toneOf(state);
  const icon = svg("svg", { viewBox: "0 0 12 12", "aria-hidden": "true" }, shape(tone));
  return h("span.badge", { "data-tone": tone }, icon, state);
}

export const tag = (text) => h("span.tag", text);
export const link = (href, ...content) => h("a", { href }, content);
export const shortId = (id) => h("code.id", { title: id }, id.slice(0, 8));
export const value = (shown) => h("pre.value", written(shown, 2));

/** What to know of a note's state: its short id, and each reason to doubt it. */
export function standing({ id, state, detail, conflicts }) {
  if (!state) return [];
  const rivals = conflicts?.length > 0 && [badge("conflict"), " with ", ...conflicts.map(shortId)];
  return [shortId(id), state !== "current" && badge(state), detail !== state && detail, rivals];
}

export function age(moment) {
  return h("time", { datetime: moment, title: new Date(moment).toLocaleString() }, ago(moment));
}

/** A quiet line of facts. */
export function facts(...items) {
  return h("p.facts", items.filter(Boolean).map((item) => h("span", item)));
}

/** A sentence in which `this` is code. */
export function prose(text) {
  return text.split("`").map((part, index) => (index % 2 ? h("code", part) : part));
}

export function heading(title, { above, beside, below, actions } = {}) {
  const text = h("div", above && h("p.above", above), h("div.line", h("h1", title), beside), below);
  return h("header.heading", text, actions && h("div.actions", actions));
}

export function card(title, ...content) {
  return h("section.card", { key: title }, title && h("h2", title), content);
}

export function empty(title, advice, command) {
  return h("div.empty", h("h2", title), h("p", prose(advice)), command && h("pre", command));
}

export function problem(error) {
  return empty("This cannot be shown", capital(error.message));
}

/** Each of `items` is a label, a place, and whether it is the current one. */
export function tabs(label, items) {
  const tab = ([text, href, isCurrent]) =>
    h("a", { href, "aria-current": isCurrent && "true" }, text);
  return h("nav.tabs", { "aria-label": label }, items.map(tab));
}

/** Each row has a `key` and `cells`. In a narrow window, a row's cells flow as a paragraph. */
export function table(columns, rows) {
  const head = h("tr", columns.map((column) => h("th", { scope: "col" }, column)));
  const row = ({ key, cells }) => h("tr", { key }, cells.map((cell) => h("td", [cell])));
  return h("table", h("thead", head), h("tbody", rows.map(row)));
}

export function pager({ page, totalPages, hasPrev, hasNext }, parameter = "page") {
  const turn = (label, step) =>
    h("a", { key: label, href: near({ [parameter]: page + step }) }, label);
  return (
    (hasPrev || hasNext) &&
    h(
      "nav.pager",
      { "aria-label": "Pages" },
      h("span", `Page ${number(page)} of ${number(totalPages)}`),
      hasPrev && turn("Previous", -1),
      hasNext && turn("Next", 1),
    )
  );
}
