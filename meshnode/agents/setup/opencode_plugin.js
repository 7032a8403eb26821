// Tells OpenCode what the team knows. It sends events to `meshnode hook opencode`, and adds the
// answers to prompts and to tools' results. `meshnode setup opencode` wrote it.
import { execFile } from "node:child_process";

const TOOLS = /TOOL_PATTERN/;

export const Meshnode = async ({ directory }) => {
  const briefed = new Set();
  const compacted = new Set();

  // Resolves to the text for the model, which is empty if meshnode is silent, slow or missing.
  const ask = (event, session, fields) =>
    new Promise((resolve) => {
      const options = { cwd: directory, timeout: 5000 };
      const hook = execFile("meshnode", ["hook", "opencode"], options, (_, answer) => {
        try {
          resolve(JSON.parse(answer).hookSpecificOutput.additionalContext ?? "");
        } catch {
          resolve("");
        }
      });
      const envelope = { hook_event_name: event, session_id: session, cwd: directory, ...fields };
      hook.stdin.on("error", () => {});
      hook.stdin.end(JSON.stringify(envelope));
    }).catch(() => "");

  // A conversation's first event, and its first after compaction, also brings the briefing.
  const tell = async (event, session, fields) => {
    const texts = [];
    if (!briefed.has(session)) {
      briefed.add(session);
      const source = compacted.delete(session) ? "compact" : "startup";
      texts.push(await ask("SessionStart", session, { source }));
    }
    texts.push(await ask(event, session, fields));
    return texts.filter(Boolean).join("\n\n");
  };

  return {
    event: async ({ event }) => {
      if (event.type === "session.idle") await ask("Stop", event.properties.sessionID, {});
      if (event.type !== "session.compacted") return;
      briefed.delete(event.properties.sessionID);
      compacted.add(event.properties.sessionID);
    },

    "chat.message": async (_, { message, parts }) => {
      if (parts.length === 0) return;
      const { sessionID, id: messageID } = message;
      const typed = parts.filter((part) => part.type === "text" && !part.synthetic);
      const prompt = typed.map((part) => part.text).join("\n");
      const text = await tell("UserPromptSubmit", sessionID, { prompt });
      const id = `${parts.at(-1).id}m`; // parts are ordered by id
      if (text) parts.push({ id, sessionID, messageID, type: "text", text, synthetic: true });
    },

    "tool.execute.after": async ({ tool, sessionID, args }, result) => {
      if (!TOOLS.test(tool) || typeof result?.output !== "string") return;
      const response = { output: result.output, metadata: { exit: result.metadata?.exit } };
      const fields = { tool_name: tool, tool_input: args, tool_response: response };
      const text = await tell("PostToolUse", sessionID, fields);
      if (text) result.output += `\n\n${text}`;
    },
  };
};
