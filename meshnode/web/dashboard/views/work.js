// The tabs of Work, and two lists: the workflows' instances, and the user's operations.

import { get } from "../api.js";
import { h } from "../dom.js";
import {
  age,
  badge,
  card,
  empty,
  heading,
  link,
  pager,
  problem,
  shortId,
  table,
  tabs,
} from "../parts.js";
import { to } from "../places.js";
import { deadLetters, manualSteps } from "./attention.js";
import { instance, placeOf } from "./instance.js";
import { mail } from "./mail.js";

export const title = "Work";

const TABS = [
  ["workflows", "Workflows", instances],
  ["dead-letters", "Dead letters", deadLetters],
  ["manual-steps", "Manual steps", manualSteps],
  ["operations", "Operations", operations],
  ["mail", "Mail", mail],
];

export async function render(parameters) {
  if (parameters.workflow) return instance(parameters);
  const [current, , content] = TABS.find(([tab]) => tab === parameters.tab) ?? TABS[0];
  return [
    heading(title),
    tabs(
      "Kinds of work",
      TABS.map(([tab, label]) => [label, to("work", { tab }), tab === current]),
    ),
    h("div.stack", { key: current }, await content(parameters).catch(problem)),
  ];
}

async function instances({ page }) {
  const { data, pagination } = await get("workflow-instances", { page });
  if (data.length === 0) {
    const advice =
      "Name a workflow's file in the `plugins` setting, restart the node, and start it:";
    return card(
      "",
      empty("No workflow has run yet", advice, "meshnode workflow start release 1.2.0"),
    );
  }
  const row = (each) => {
    const open = Object.keys(each.steps).filter((step) => each.steps[step] !== "finished");
    const cells = [
      link(placeOf(each), `${each.workflow} ${each.value}`),
      [badge(each.status), each.warning && h("span.tag", { title: each.warning }, "ran twice")],
      each.status !== "cancelled" && open.length > 0 && `at ${open.join(", ")}`,
      `on ${each.owner}`,
      h("span.muted", age(each.started)),
    ];
    return { key: `${each.workflow} ${each.value} ${each.started}`, cells };
  };
  const columns = ["Instance", "Status", "Step", "Owner", "Started"];
  return card("", table(columns, data.map(row)), pager(pagination));
}

async function operations({ page }) {
  const { data, pagination } = await get("operations", { page });
  if (data.length === 0) {
    const advice =
      "Each change that you make here or through the API is one. The node's own are in:";
    return card("", empty("You have no operations", advice, "meshnode ops"));
  }
  const row = ({ operationId, verb, status, error, createdAt }) => {
    const what = [h("strong", verb), error && h("p.muted", error)];
    const cells = [what, badge(status), h("span.muted", age(createdAt)), shortId(operationId)];
    return { key: operationId, cells };
  };
  return card(
    "",
    table(["Operation", "Status", "Started", "Id"], data.map(row)),
    pager(pagination),
  );
}
