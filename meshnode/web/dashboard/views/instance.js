// One instance of a workflow: its graph, what can be done with it, its timeline and its data.

import { get, getAll, path, post } from "../api.js";
import { asking, button } from "../controls.js";
import { h } from "../dom.js";
import { age, badge, card, facts, heading, link, table, toneOf, value } from "../parts.js";
import { flow } from "../pictures/flow.js";
import { to } from "../places.js";
import { capital, spaced } from "../words.js";

const DONE = "DONE";
const MAX_ENTRIES = 200;
const PHASES = { active: "running", dead: "failed", triggered: "pending" };
const VERBS = new Map(Object.entries({ approved: "Approve", rejected: "Reject" }));

/** An id changes when its owner takes it up, so it is used only where a value is not unique. */
const nameOf = ({ id, value }) => (id.split("::").length > 2 ? id : value);
const routeOf = (each) => path`workflows/${each.workflow}/instances/${nameOf(each)}`;
const isClosed = ({ status }) => status === "completed" || status === "cancelled";

export const placeOf = (each) => to("work", { workflow: each.workflow, value: nameOf(each) });

export function retry(each) {
  const options = { done: "Asked to retry", name: `Retry ${each.workflow} ${each.value}` };
  return button("Retry", () => post(`${routeOf(each)}/retry`), options);
}

export async function instance({ workflow, value: name }) {
  const found = await get(path`workflows/${workflow}/instances/${name}`);
  const definition = await definitionOf(found);
  const { owner, version, started, problem, warning, requests, context } = found;
  const asked = ({ verb, event, by }) =>
    h(
      "p.notice",
      { "data-tone": "waiting" },
      `${owner} has yet to act on “${event || verb}” from ${by}.`,
    );
  const data = [["input", context.initial], ...Object.entries(context.steps)];
  return [
    heading(`${found.workflow} ${found.value}`, {
      above: link(to("work"), "Work"),
      beside: badge(found.status),
      below: facts(`runs on ${owner}`, version && `version ${version}`, ["started ", age(started)]),
      actions: !isClosed(found) && actions(found),
    }),
    problem && h("p.notice", { "data-tone": "bad" }, problem),
    warning && h("p.notice", { "data-tone": "bad" }, warning),
    !isClosed(found) && requests.map(asked),
    card("Steps", graph(found, definition)),
    h(
      "div.columns",
      card("Timeline", timeline(found)),
      card(
        "Data",
        data.map(([key, shown]) =>
          shown !== null && h("div.datum", { key }, h("h3", key), value(shown))
        ),
      ),
    ),
  ];
}

/** This node's definition, if it is the one that the instance runs on. */
async function definitionOf({ workflow, version, steps }) {
  let known = (await getAll("workflows")).find(({ name }) => name === workflow);
  if (known && version !== null && known.version !== version) {
    known = await get(path`workflows/${workflow}`, { version }).catch(() => null);
  }
  return known && Object.keys(steps).every((step) => known.steps.includes(step)) ? known : null;
}

function actions(found) {
  const route = routeOf(found);
  const waits = Object.keys(found.steps).filter((step) => found.steps[step] === "waiting");
  const eventsOf = (step) =>
    found.history.findLast((entry) => entry.step === step).event.split(" ");
  const isAnswered = (events) => found.requests.some(({ event }) => events.includes(event));
  const events = new Set(waits.map(eventsOf).filter((each) => !isAnswered(each)).flat());
  events.delete("timeout");
  const resume = (event, index) => {
    const verb = VERBS.get(event) ?? capital(spaced(event));
    const question = {
      title: `Resume ${found.workflow} ${found.value} with “${event}”?`,
      text: "A wait ends once, so this cannot be taken back.",
      action: () => post(`${route}/resume`, { event }),
    };
    return asking(verb, question, { look: index === 0 ? "primary" : null });
  };
  const cancellation = {
    title: `Cancel ${found.workflow} ${found.value}?`,
    text: "No further step starts. One that is under way runs on, and its result is dropped.",
    verb: "Cancel it",
    isDestructive: true,
    action: () => post(`${route}/cancel`),
  };
  return [
    [...events].map(resume),
    found.status === "failed" && retry(found),
    asking("Cancel", cancellation),
  ];
}

/** A finished step is followed at once by those that it triggers, or else it led to the end. */
function takenEdges(history) {
  return history.flatMap(({ kind, step, event }, index) => {
    if (kind !== "finished") return [];
    const targets = [];
    for (let next = index + 1; history[next]?.kind === "triggered"; next++) {
      targets.push(history[next].step);
    }
    return (targets.length ? targets : [DONE]).map((target) => ({ from: step, event, to: target }));
  });
}

function graph(found, definition) {
  const taken = takenEdges(found.history);
  const isTaken = (edge) =>
    taken.some((each) => ["from", "event", "to"].every((end) => each[end] === edge[end]));
  const edges = (definition?.edges ?? taken).map((edge) => ({ ...edge, isTaken: isTaken(edge) }));
  const names = new Set([
    ...Object.keys(found.steps),
    ...edges.flatMap((edge) => [edge.from, edge.to]),
  ]);
  if (names.size === 0) return h("p.muted", `They appear once ${found.owner} has taken it up.`);
  const step = (name) => {
    const state = stateOf(found, name);
    const look = { tone: toneOf(state), isDashed: state === "not reached", hasShape: true };
    return [name, { label: name === DONE ? "done" : name, caption: state, ...look }];
  };
  return [
    flow("Its steps", new Map([...names].map(step)), edges),
    !definition &&
    facts("This node lacks the definition, so only the steps reached so far are drawn."),
  ];
}

function stateOf({ status, steps }, name) {
  if (name === DONE && status === "completed") return status;
  if (!Object.hasOwn(steps, name)) return "not reached";
  if (status === "cancelled" && steps[name] !== "finished") return status;
  return PHASES[steps[name]] ?? steps[name];
}

function timeline({ history, superseded }) {
  const entries = [...history, ...superseded].filter(({ kind }) =>
    !["triggered", "continued"].includes(kind)
  );
  const row = ({ at, step, kind, event, note, owner }, key) => {
    const outcome = kind === "waiting"
      ? `for ${event.split(" ").join(" or ")}`
      : event && `with “${event}”`;
    const details = [outcome, note, owner && `on ${owner}, superseded`].filter(Boolean).join(", ");
    const what = [
      kind === "active" ? "started" : (PHASES[kind] ?? kind),
      " ",
      h("span.muted", details),
    ];
    return { key, cells: [step && h("strong", step), what, h("span.muted", age(at))] };
  };
  if (entries.length === 0) return h("p.muted", "Nothing has happened yet.");
  return table(["Step", "What happened", "When"], entries.map(row).reverse().slice(0, MAX_ENTRIES));
}
