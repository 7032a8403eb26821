// Searching the memory, and what has lately come into it.

import { get } from "../api.js";
import { form, submit } from "../controls.js";
import { h } from "../dom.js";
import { age, card, empty, facts, heading, link, pager, problem, standing, tag } from "../parts.js";
import { go, to } from "../places.js";
import { clip, count, spaced } from "../words.js";
import { context } from "./context.js";

export const title = "Memory";

const MAX_TEXT = 400;
const MAX_NAMES = 3;
const MAX_NOTES = 100;
const NOTES = ["note", "decision", "abandoned"];
const KINDS = {
  "vcs.commit": "commit",
  "ci.run.failed": "failure",
  "ci.run.passed": "pass",
  "context.learning": "note",
  "context.decision": "decision",
  "agent.approach_abandoned": "abandoned",
};

export async function render(parameters) {
  const { q = "", name } = parameters;
  const content = await (name ? context : q ? results : recent)(parameters).catch(problem);
  const label = "Search notes, commits and files";
  const search = form(
    { class: "search", role: "search" },
    (values) => go(to("memory", { q: values.q.trim() })),
    h("input", { name: "q", type: "search", value: q, placeholder: label, "aria-label": "Search" }),
    submit("Search"),
  );
  return [!name && heading(title), search, content];
}

async function results({ q, page }) {
  const { data, pagination } = await get("search", { q, page });
  if (data.length === 0) {
    return card("", empty("Nothing matches", "Try fewer words, or a part of a file's name."));
  }
  const hits = data.map((hit) => entry({ ...hit, names: [hit.subject || hit.text] }));
  return card("Results", h("ul.rows", hits), pager(pagination));
}

async function recent({ page }) {
  const { data, pagination } = await get("occurrences", { page });
  if (data.length === 0) {
    const advice = "Import a repository's history with `meshnode import-git`, or write a note:";
    const command = 'meshnode learn "The cache must stay bounded" --subject src/cache.py';
    return card("", empty("Nothing is remembered yet", advice, command));
  }
  const notes = await notesAmong(data);
  const judged = (each) => {
    const { id, state, detail, conflicts } = notes.get(each.data?.confirms ?? each.id) ?? {};
    return { ...summarised(each), note: { id, state, detail, conflicts } };
  };
  return card("Latest", h("ul.rows", data.map(judged).map(entry)), pager(pagination));
}

/** By id, the notes that were written since the oldest of these occurrences. */
async function notesAmong(occurrences) {
  const written = occurrences.filter(({ type }) => NOTES.includes(KINDS[type]));
  const [since] = written.map(({ at }) => at).sort((a, b) => Date.parse(a) - Date.parse(b));
  const notes = since ? (await get("notes", { since, all: true, limit: MAX_NOTES })).data : [];
  return new Map(notes.map((note) => [note.id, note]));
}

function summarised(occurrence) {
  const { type, data } = occurrence;
  const text = (...keys) =>
    keys.map((key) => data?.[key]).find((each) => each && typeof each === "string");
  const names = text("subject") ? [data.subject] : [data?.files].flat().filter(Boolean).map(String);
  return {
    ...occurrence,
    kind: KINDS[type] ?? spaced(type.split(".").at(-1)),
    text: text("text", "message", "summary", "reason", "error", "task", "sha") ?? "",
    names,
  };
}

function entry(item) {
  const { id, kind, text, names, author, at, private: isPrivate } = item;
  const named = (name) => link(to("memory", { name }), clip(name, 120));
  const isName = kind === "name";
  const about = isName ? [] : names.filter((name) => name !== text);
  const more = about.length > MAX_NAMES && count(about.length - MAX_NAMES, "more file");
  const credit = item.source
    ? [item.source, item.standing]
    : [author, age(at), isPrivate && "private", ...standing(item.note ?? item)];
  return h(
    "li.entry",
    { key: `${item.source ?? id} ${kind} ${names[0]}` },
    tag(kind),
    h(
      "div",
      h("p", isName ? named(text) : clip(text, MAX_TEXT)),
      facts(...about.slice(0, MAX_NAMES).map(named), more, ...credit),
    ),
  );
}
