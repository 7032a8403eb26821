// What a model would be sent, in a dialog.

import { get } from "../api.js";
import { tell } from "../controls.js";
import { h } from "../dom.js";
import { facts } from "../parts.js";
import { count, number } from "../words.js";

const MAX_DRAFT = 4000; // it travels in the URL

/** `at` is the alternative to reply to. Without it, that is the end of the path and any `draft`. */
export async function showPrompt(conversation, { at, process, draft = "" }) {
  const isTooLong = draft.length > MAX_DRAFT;
  const parameters = { at, process, draft: isTooLong ? null : draft.trim() };
  const memory = await get(`${conversation}/working-memory`, parameters);
  const part = ({ role, content }) => h("div.datum", h("h3", role), h("pre.value", content));
  tell(
    at ? "What a reply here would be sent now" : "What the model will be sent",
    facts(
      `${number(memory.totalTokens)} of ${count(memory.tokenBudget, "token")}`,
      memory.omittedTurns > 0 && `${count(memory.omittedTurns, "older turn")} left out`,
      isTooLong && "without your message, which is too long to preview",
    ),
    memory.system && part({ role: "system", content: memory.system }),
    memory.messages.map(part),
  );
}
