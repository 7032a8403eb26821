// The node's inbox, and the boards.

import { get, getAll, path, post } from "../api.js";
import { field, form, submit } from "../controls.js";
import { h } from "../dom.js";
import { age, card, empty, facts, pager } from "../parts.js";
import { go, to } from "../places.js";
import { number } from "../words.js";

const place = (board) => to("work", { tab: "mail", board });

export async function mail({ board, page }) {
  const [boards, members, messages] = await Promise.all([
    getAll("mail/boards"),
    getAll("members"),
    get(board ? path`mail/boards/${board}` : "mail/inbox", { page }),
  ]);
  const entry = (name, ...label) =>
    h("a", { key: name, href: place(name), "aria-current": name === board && "true" }, label);
  const side = h(
    "nav.side",
    { "aria-label": "Mailboxes" },
    entry(undefined, "Inbox"),
    boards.map(({ name, messages }) =>
      entry(name, h("span", `# ${name}`), h("span.muted", number(messages)))
    ),
  );
  const none = empty(
    "No messages here",
    "Write one above: on a board for everyone, or to one member.",
  );
  const list = messages.data.length ? h("ul.rows", messages.data.map(message)) : none;
  const content = h(
    "div.stack",
    card("", composer(board, members)),
    card("", list, pager(messages.pagination)),
  );
  return h("div.split", side, content);
}

function message({ id, from, text, at, expires }) {
  const about = facts(h("strong", from), age(at), expires && ["expires ", age(expires)]);
  return h("li", { key: id }, about, h("p.text", text));
}

function composer(board, members) {
  const send = async ({ to: recipient, text }, clear) => {
    const isBoard = recipient.startsWith("#") && !members.some(({ name }) => name === recipient);
    const name = isBoard ? recipient.slice(1).trim() : recipient;
    await post(isBoard ? path`mail/boards/${name}` : path`mail/members/${name}`, { text });
    clear("text");
    if (isBoard) go(place(name));
    return isBoard ? "Posted" : `Sent to ${name}`;
  };
  const names = members.filter(({ revoked }) => !revoked).map(({ name }) =>
    h("option", { value: name })
  );
  const recipient = {
    name: "to",
    value: board ? `#${board}` : "",
    list: "members",
    required: true,
  };
  return form(
    {},
    send,
    field("To a member, or a #board", h("input", { ...recipient, autocomplete: "off" })),
    h("datalist", { id: "members" }, names),
    field("Message", h("textarea", { name: "text", rows: 2, required: true })),
    h("div.actions", submit("Send")),
  );
}
