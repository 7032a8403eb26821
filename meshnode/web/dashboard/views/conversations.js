// The list of conversations, beside the one that is open.

import { get, post } from "../api.js";
import { asking, field } from "../controls.js";
import { h } from "../dom.js";
import { age, card, empty, facts, heading, pager, problem } from "../parts.js";
import { go, to } from "../places.js";
import { chat } from "./chat.js";

export const title = "Conversations";

export async function render(parameters) {
  const { id, page } = parameters;
  const [{ data, pagination }, opened] = await Promise.all([
    get("conversations", { page }),
    id && chat(parameters).catch(problem),
  ]);
  const start = asking("New conversation", {
    title: "New conversation",
    text: "It is private until you share it.",
    fields: () =>
      field("Title", h("input", { name: "title", required: true, autocomplete: "off" })),
    verb: "Create",
    action: async (values) =>
      go(to("conversations", { id: (await post("conversations", values)).id })),
  }, { look: id ? null : "primary" });
  const entry = (each) =>
    h(
      "a",
      {
        key: each.id,
        href: to("conversations", { id: each.id, page }),
        "aria-current": each.id === id && "true",
      },
      h(
        "div",
        h("p", each.title),
        facts(
          each.shared ? each.owner : "private",
          age(each.updatedAt),
          each.status === "archived" && "archived",
        ),
      ),
    );
  const list = h("nav.side", { "aria-label": title }, data.map(entry));
  if (id) {
    return h(
      "div.split.chats",
      h("div.stack", start, list, pager(pagination)),
      h("div.stack", { key: id }, opened),
    );
  }
  const advice = "Connect a model, and then start one. Its replies draw on the team's memory.";
  const none = empty(
    "No conversations yet",
    advice,
    "meshnode chat connect MODEL --key-from VARIABLE",
  );
  return [
    heading(title, { actions: start }),
    card("", data.length ? list : none, pager(pagination)),
  ];
}
