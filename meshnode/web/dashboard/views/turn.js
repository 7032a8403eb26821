// A turn: its selected alternative, the arrows to the others, and what can be done with it.

import { change, path, post } from "../api.js";
import { asking, button, field } from "../controls.js";
import { h } from "../dom.js";
import { age, badge, facts, tag } from "../parts.js";
import { go, to } from "../places.js";
import { showPrompt } from "./prompt.js";

const QUIET = { look: "quiet" };

export const activeIn = (turn) => turn.alternatives.find(({ isActive }) => isActive);

export function turn(shown, conversation) {
  const { id, speaker, sequence, isReference } = shown;
  const active = activeIn(shown);
  const route = conversation.route + path`/turns/${id}`;
  const isUser = speaker === "user";
  const process = conversation.processes.find((each) => each.id === active.processId);
  const state = isUser ? !active.followsSelection && "stale" : active.cacheStatus;
  const who = h("strong", isUser ? active.author : (process?.name ?? "Agent"));
  const select = (chosen) => change("PUT", route + path`/alternatives/${chosen.id}/activate`);
  return h(
    "li.turn",
    { key: id, "data-speaker": speaker, "data-state": state, "aria-label": `Turn ${sequence}` },
    h(
      "div.toolbar",
      h(
        "div.line",
        facts(who, age(active.createdAt)),
        state && badge(state),
        isReference && tag("from the original"),
      ),
      arrows(shown.alternatives, active, select),
    ),
    active.content && h("p.text", active.content),
    state === "generating" && h("p.muted", "The reply is on its way…"),
    active.error && h("p.failure", active.error),
    state === "stale" && facts("This follows something that is no longer selected."),
    h(
      "div.actions",
      !isReference && (isUser ? edit(route, active) : replyActions(route, active, conversation)),
      state === "stale" &&
        button(isUser ? "Use this turn" : "Use this response", () => select(active), QUIET),
      active.content && fork(route),
    ),
  );
}

function arrows(alternatives, active, select) {
  const [index, total] = [alternatives.indexOf(active), alternatives.length];
  const arrow = (label, step, name) =>
    total > 1 &&
    button(label, () => select(alternatives.at((index + step) % total)), { ...QUIET, name });
  return h(
    "div.arrows",
    arrow("←", -1, "Previous alternative"),
    h("span", { "aria-live": "polite" }, `[${index + 1} of ${total}]`),
    arrow("→", 1, "Next alternative"),
  );
}

function edit(route, active) {
  const question = {
    title: "Edit this turn",
    text: "The edit becomes a new alternative. The old one stays, with all that followed it.",
    fields: () =>
      field("Message", h("textarea", { name: "content", rows: 6, required: true }, active.content)),
    verb: "Save",
    action: (values) => post(`${route}/alternatives`, values),
  };
  return asking("Edit", question, QUIET);
}

function replyActions(route, active, { route: conversation, processes }) {
  const again = () => post(route + path`/alternatives/${active.id}/regenerate`);
  const options = () =>
    processes.map(({ id, name, owner }) => h("option", { value: id }, `${name} (${owner})`));
  const another = {
    title: "Reply with another process",
    fields: () => field("Process", h("select", { name: "processId" }, options())),
    verb: "Reply",
    action: (values) => post(`${route}/alternatives`, values),
  };
  const at = active.inputContext.parentAlternativeId;
  const isUrgent = ["stale", "failed"].includes(active.cacheStatus);
  return [
    button("Regenerate", again, isUrgent ? {} : QUIET),
    processes.some(({ id }) => id !== active.processId) &&
    asking("Other process", another, QUIET),
    at && button("Context", () => showPrompt(conversation, { at }), QUIET),
  ];
}

function fork(route) {
  const question = {
    title: "Fork from this turn",
    text: "A fork is a new private conversation, with this one's process and entities.",
    fields: () =>
      field("Title, if you want one", h("input", { name: "title", autocomplete: "off" })),
    async action({ title }) {
      const { id } = await post(`${route}/fork`, { title: title || null });
      go(to("conversations", { id }));
    },
  };
  return asking("Fork", question, QUIET);
}
