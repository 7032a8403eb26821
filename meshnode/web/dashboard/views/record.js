// One record: its conflicts side by side, its fields, and its history as a graph.

import { change, getExactly, path, query } from "../api.js";
import { button } from "../controls.js";
import { h } from "../dom.js";
import {
  age,
  badge,
  card,
  facts,
  heading,
  link,
  pager,
  shortId,
  table,
  tag,
  value,
} from "../parts.js";
import { lanes } from "../pictures/lanes.js";
import { near, to } from "../places.js";
import { clip, count, written } from "../words.js";

export async function record({ collection, key, private: isPrivate, at, page }) {
  const name = path`${`${collection}/${key}`}`; // as one segment, a key such as ".." gets through
  const history = await getExactly(`history/${name}`, { private: isPrivate, page });
  const found = await getExactly(`records/${name}`, { private: isPrivate, heads: at }).catch(
    unlessMissing,
  );
  const conflicts = found && !at ? Object.keys(found.conflicts) : [];
  return [
    heading(key, {
      above: [
        link(to("records"), "Records"),
        " / ",
        link(to("records", { collection }), collection),
      ],
      beside: [found?.private && tag("private"), conflicts.length > 0 && badge("conflict")],
      below: facts(
        count(history.pagination.total, "event"),
        at && ["as of ", shortId(at)],
        at && link(near({ at: null }), "Show the present"),
      ),
    }),
    conflicts.map((field) => conflict(found, field, history.data, name)),
    h(
      "div.columns",
      card("Fields", found ? fields(found) : h("p.muted", "It is deleted. Its history stays.")),
      card("History", lanes(history.data, revision), pager(history.pagination)),
    ),
  ];
}

function unlessMissing(error) {
  if (error.status !== 404) throw error;
  return null;
}

function fields({ fields, backends }) {
  const row = ([name, shown]) => {
    const label = h(
      "div.line",
      h("strong", name),
      Object.hasOwn(backends, name) && tag(backends[name]),
    );
    return { key: name, cells: [label, value(shown)] };
  };
  return table(["Name", "Value"], Object.entries(fields).map(row));
}

function conflict(found, field, history, name) {
  const side = (shown, index) => {
    const json = JSON.stringify(shown);
    const isSource = ({ operations }) => JSON.stringify(operations[field]?.value) === json;
    const source = history.find(isSource);
    const keep = () => resolve(found, field, shown, index === 0, name);
    return h(
      "div.choice",
      { key: json },
      facts(
        source && h("strong", source.author),
        source && age(source.at),
        index === 0 && "shown now",
      ),
      value(shown),
      button("Keep this", keep, { done: "Resolved", name: `Keep ${clip(written(shown), 80)}` }),
    );
  };
  return card(
    `Conflict in ${field}`,
    h(
      "p.muted",
      "These were written while apart. The ones that you do not keep stay in the history.",
    ),
    h("div.choices", [found.fields[field], ...found.conflicts[field]].map(side)),
  );
}

/** It is based on the heads that were shown, so a write that came since is not overwritten. */
async function resolve(found, field, kept, isShown, name) {
  const route = `records/${name}${query({ private: found.private })}`;
  const backend = Object.hasOwn(found.backends, field) ? found.backends[field] : null;
  let base = found.heads;
  if (backend) base = (await change("PUT", route, { unset: [field], base })).heads;
  const verb = (isShown && { counter: "increment", set: "add", text: "text" }[backend]) || "fields";
  await change("PUT", route, { [verb]: { [field]: kept }, base });
}

function revision({ id, author, at, operations, deleted, purged, parents }) {
  const edits = Object.entries(operations).map(([field, operation]) => edit(field, operation));
  return [
    h("p", purged ? "purged" : deleted ? "deleted" : clip(edits.join(", "), 240) || "no change"),
    facts(author, age(at), link(near({ at: id }), shortId(id)), parents.length > 1 && "merge"),
  ];
}

function edit(field, operation) {
  const [[verb, argument]] = Object.entries(operation);
  const shown = clip(written(argument), 60);
  if (verb === "value") return `${field} = ${shown}`;
  if (verb === "count") return `${field} ${shown.startsWith("-") ? "" : "+"}${shown}`;
  if (verb === "add" || verb === "discard") return `${field}: ${verb} ${shown}`;
  return `${field} ${verb === "text" ? "edited" : verb}`;
}
