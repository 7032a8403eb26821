// Work that waits for a person: dead letters, and the manual steps of processes.

import { get, path, post } from "../api.js";
import { asking, button, field, form, submit } from "../controls.js";
import { h } from "../dom.js";
import { age, card, empty, facts, link, pager, prose, value } from "../parts.js";
import { capital, count } from "../words.js";
import { placeOf, retry } from "./instance.js";

export async function deadLetters({ page, jobPage }) {
  const [instances, runs] = await Promise.all([
    get("workflow-instances", { status: "failed", page }).catch(unlessInPostgres),
    get("runs", { status: "failed", page: jobPage }),
  ]);
  const cards = [
    instances?.pagination.total > 0 &&
    card("Workflows", h("ul.rows", instances.data.map(deadInstance)), pager(instances.pagination)),
    runs.pagination.total > 0 &&
    card("Jobs", h("ul.rows", runs.data.map(deadRun)), pager(runs.pagination, "jobPage")),
  ];
  const advice =
    "A step or a job that runs out of attempts waits here, until you retry or cancel it.";
  return cards.some(Boolean) ? cards : card("", empty("No dead letters", advice));
}

function unlessInPostgres(error) {
  if (error.status !== 409) throw error;
  return null;
}

function deadInstance(each) {
  return h(
    "li.tie",
    { key: `${each.workflow} ${each.id}` },
    h(
      "div",
      h("p", link(placeOf(each), `${each.workflow} ${each.value}`)),
      h("p.text", each.problem),
      facts(`runs on ${each.owner}`, ["started ", age(each.started)]),
    ),
    h("div.actions", retry(each)),
  );
}

function deadRun({ id, name, error, completedAt }) {
  const cancellation = {
    title: `Cancel this run of ${name}?`,
    text: "It cannot be retried afterwards.",
    verb: "Cancel it",
    isDestructive: true,
    action: () => post(path`runs/${id}/cancel`),
  };
  const again = () => post(path`runs/${id}/retry`);
  return h(
    "li.tie",
    { key: id },
    h(
      "div",
      h("p", h("strong", name)),
      h("p.text", `${error.stepName ?? "its result"}: ${error.reason}`),
      h("p.muted", prose(capital(error.suggestedAction))),
      facts(error.errorType, count(error.retryCount + 1, "attempt"), age(completedAt)),
    ),
    h(
      "div.actions",
      button("Retry", again, { done: "Retrying", name: `Retry ${name}` }),
      asking("Cancel", cancellation, { name: `Cancel ${name}` }),
    ),
  );
}

export async function manualSteps({ page }) {
  const { data, pagination } = await get("workers/manual/jobs", { status: "waiting", page });
  if (data.length === 0) {
    const advice =
      "Give a process a step whose `interactionMode` is `manual`, and its runs ask here.";
    return card("", empty("Nothing waits for your answer", advice));
  }
  const runs = await Promise.all(data.map(({ runId }) => get(path`runs/${runId}`)));
  return [data.map((job, index) => question(job, runs[index])), pager(pagination)];
}

function question({ jobId, runId, stepId, asks, startedAt }, run) {
  const answer = ({ output }) =>
    post(path`runs/${runId}/steps/${stepId}/input`, { output: parsed(output) });
  const asked = Object.entries(asks ?? {}).map(([name, shown]) =>
    h("div.datum", h("h3", name), value(shown))
  );
  return h(
    "section.card",
    { key: jobId },
    h("div", h("h2", run.name), facts(`step ${stepId}`, age(startedAt))),
    asked,
    form(
      {},
      answer,
      field(
        "Your answer, as text or JSON",
        h("textarea", { name: "output", rows: 2, required: true }),
      ),
      h("div.actions", submit("Answer")),
    ),
  );
}

function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}
