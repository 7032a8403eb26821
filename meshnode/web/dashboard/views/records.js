// The collections, and the records in one.

import { getAll, getExactly, path } from "../api.js";
import { form, submit } from "../controls.js";
import { h } from "../dom.js";
import { badge, card, empty, heading, link, pager, problem, table, tabs, tag } from "../parts.js";
import { go, to } from "../places.js";
import { clip, number, written } from "../words.js";
import { record } from "./record.js";

export const title = "Records";

export async function render(parameters) {
  if (parameters.key) return record(parameters);
  const collections = await getAll("records");
  if (collections.length === 0) {
    const advice = "A record is a document that any node edits, also offline. Write the first:";
    const command = "meshnode record put notes/deploy owner=ops";
    return [heading(title), card("", empty("No records yet", advice, command))];
  }
  const { collection = collections[0].name } = parameters;
  const entry = ({ name, records }) => {
    const attributes = { key: name, href: to("records", { collection: name }) };
    const current = { "aria-current": name === collection && "true" };
    return h("a", { ...attributes, ...current }, h("span", name), h("span.muted", number(records)));
  };
  return [
    heading(title),
    h(
      "div.split",
      h("nav.side", { "aria-label": "Collections" }, collections.map(entry)),
      await list({ ...parameters, collection }).catch(problem),
    ),
  ];
}

async function list({ collection, prefix = "", conflicted, page }) {
  const { data, pagination } = await getExactly(path`records/${collection}`, {
    prefix,
    conflicted,
    page,
  });
  const place = (changes) => to("records", { collection, prefix, conflicted, ...changes });
  const label = "Keys that start with";
  const filter = form(
    { class: "search", key: collection },
    (values) => go(place(values)),
    h("input", {
      name: "prefix",
      type: "search",
      value: prefix,
      placeholder: label,
      "aria-label": label,
    }),
    submit("Filter", null),
  );
  const choices = [
    ["All", place({ conflicted: null }), !conflicted],
    ["In conflict", place({ conflicted: true }), Boolean(conflicted)],
  ];
  const none = conflicted
    ? empty("No conflicts", "One appears when two nodes write the same field while apart.")
    : empty("No record matches", "Clear the filter to see them all.");
  return h(
    "div.stack",
    h("div.toolbar", tabs("Which records", choices), filter),
    card("", data.length ? table(["Key", "Fields"], data.map(row)) : none, pager(pagination)),
  );
}

function row({ collection, key, fields, conflicts, private: isPrivate }) {
  const preview = Object.entries(fields).map(([name, value]) =>
    `${name}: ${clip(written(value), 60)}`
  );
  const name = h(
    "div.line",
    link(to("records", { collection, key, private: isPrivate || null }), key),
    isPrivate && tag("private"),
    Object.keys(conflicts).length > 0 && badge("conflict"),
  );
  return { key, cells: [name, h("span.muted", clip(preview.join(" · "), 160))] };
}
