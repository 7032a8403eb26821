// One conversation: its heading, the turns on screen, and the box to write in.

import { change, get, getAll, path, post } from "../api.js";
import { asking, button, form, submit } from "../controls.js";
import { h } from "../dom.js";
import { card, empty, facts, heading, link, prose, tag } from "../parts.js";
import { near, to } from "../places.js";
import { showPrompt } from "./prompt.js";
import { activeIn, turn } from "./turn.js";

const TURNS_A_PAGE = 50;

export async function chat({ id, back = 1 }) {
  const route = path`conversations/${id}`;
  const [header, page, processes] = await Promise.all([
    get(route),
    get(`${route}/turns`, { sortOrder: "desc", limit: TURNS_A_PAGE, page: back }),
    getAll("processes"),
  ]);
  const turns = page.data.reverse();
  const { hasNext, hasPrev } = page.pagination;
  const conversation = { route, header, processes };
  return [
    top(conversation),
    hasNext && h("p", link(near({ back: Number(back) + 1 }), "Earlier turns")),
    turns.length ? h("ol.turns", turns.map((each) => turn(each, conversation))) : card(
      "",
      empty("Nothing has been said", "Write below. Name a file, and the model gets its context."),
    ),
    hasPrev ? h("p", link(near({ back: back - 1 }), "Later turns")) : composer(conversation, turns),
  ];
}

function top({ route, header }) {
  const sharing = {
    title: "Share this conversation?",
    text: "Every member gets it with all its branches, and may add to it. This cannot be undone.",
    isDestructive: true,
    action: () => change("PATCH", route, { shared: true }),
    done: "Shared",
  };
  const other = (id, label) => link(to("conversations", { id }), label);
  return heading(header.title, {
    above: link(to("conversations"), "Conversations"),
    beside: tag(header.shared ? "shared" : "private"),
    below: facts(
      `by ${header.owner}`,
      header.parentConversationId &&
        ["forked from ", other(header.parentConversationId, "another")],
      ...header.forks.map(({ id, title }) => ["fork: ", other(id, title)]),
    ),
    actions: !header.shared && asking("Share", sharing),
  });
}

function composer({ route, header, processes }, turns) {
  const reply = (processId, parentAlternativeId) =>
    post(`${route}/turns`, { processId: processId || null, parentAlternativeId });
  const send = async ({ content, processId }, clear) => {
    const said = await post(`${route}/turns`, { content });
    clear("content");
    if (processes.length) await reply(processId, said.id);
  };
  const box = h("textarea", {
    id: "draft",
    name: "content",
    rows: 3,
    required: true,
    "aria-label": "Message",
    placeholder: "Write a message. Ctrl+Enter sends it.",
  });
  const typed = () => Object.fromEntries(new FormData(document.getElementById("draft").form));
  const preview = () => showPrompt(route, { draft: typed().content, process: typed().processId });

  const last = turns.at(-1);
  const isUnanswered = last?.speaker === "user" && activeIn(last).followsSelection;
  const actions = h(
    "div.actions",
    processes.length > 0 && processChoice(processes, header.processId),
    button("What will be sent", preview, { look: "quiet" }),
    isUnanswered && processes.length > 0 && button("Get a reply", () => reply(typed().processId)),
    submit("Send"),
  );
  return form(
    { class: "card composer", "data-start-here": true },
    send,
    last && !activeIn(last).followsSelection &&
      facts("A message sent now goes before the stale turns, on a new branch."),
    box,
    processes.length === 0 &&
      facts(prose("No model will reply until you run `meshnode chat connect`.")),
    actions,
  );
}

/** With no hint, the node picks one of the user's own: a teammate's would get the conversation. */
function processChoice(processes, hint) {
  const option = ({ id, name, owner }) =>
    h("option", { key: id, value: id, selected: id === hint }, `${name} (${owner})`);
  const usual = !processes.some(({ id }) => id === hint) &&
    h("option", { value: "" }, "Your own model");
  return h(
    "select",
    { name: "processId", "aria-label": "Process that replies" },
    usual,
    processes.map(option),
  );
}
