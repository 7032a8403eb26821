// What is known about one name: its neighbourhood, and each relationship with its evidence.

import { get, post } from "../api.js";
import { asking, button } from "../controls.js";
import { h } from "../dom.js";
import { age, card, empty, facts, heading, link, standing, tag } from "../parts.js";
import { fan } from "../pictures/fan.js";
import { near, to } from "../places.js";
import { capital, clip, spaced } from "../words.js";

const BUDGET = 2000;
const MAX_BUDGET = 32_000;
const MAX_DRAWN = 10;
const TONES = { caution: "bad", knowledge: "busy", structure: "idle" };
const FORGETTING = "What has been observed of it is hidden from the whole team, until an unforget.";
const FORGETTING_NOTE = "This one note is hidden from the whole team, until an unforget.";

export async function context({ name, kind, all, budget = BUDGET }) {
  const found = await get("context", { name, kind, all, budget });
  const faded = link(
    near({ all: all ? null : true }),
    all ? "Hide what has faded" : "Show what has faded",
  );
  const header = heading(found.name, {
    above: link(to("memory"), "Memory"),
    beside: found.pinned && tag("pinned"),
    below: facts(found.kind, `relevance ${found.relevance.toFixed(2)}`, faded),
    actions: found.known && marks({ name: found.name, kind: found.kind }, found.pinned, found.name),
  });
  if (found.relationships.length === 0) return [header, nothing(found)];
  const ties = found.relationships.map((each) => seenFrom(found.name, each));
  const centre = { label: found.name, caption: found.kind, isPath: found.kind === "file" };
  const more = budget < MAX_BUDGET && link(near({ budget: budget * 4 }), "Show more");
  return [
    header,
    card(
      "Neighbourhood",
      fan("Its neighbourhood", centre, drawn(ties).map(spoke), { isWide: true }),
    ),
    Object.keys(TONES).map((section) => {
      const rows = ties.filter((tie) => tie.section === section).map(row);
      return rows.length > 0 && card(capital(section), h("ul.rows", rows));
    }),
    found.truncated && facts("The weakest relationships are left out", more),
  ];
}

function nothing({ known, suggestions }) {
  const title = known ? "Nothing about this is current" : "Nothing is known about this";
  const similar = suggestions.map((name) => link(to("memory", { name }), name));
  return card(
    "",
    empty(title, "Show what has faded, or write a note:", "meshnode learn TEXT --subject NAME"),
    similar.length > 0 && facts("Similar names", ...similar),
  );
}

/** A relationship with its far end. After a rename, neither end need have the name itself. */
function seenFrom(name, relationship) {
  const isIncoming = relationship.target === name && relationship.source !== name;
  const end = isIncoming ? "source" : "target";
  const far = { name: relationship[end], kind: relationship[`${end}_kind`] };
  const relation = spaced(relationship.relation) + (isIncoming ? " this" : "");
  const elsewhere = !isIncoming && relationship.source !== name && relationship.source;
  const place = [elsewhere, relationship.symbol].filter(Boolean).join("::");
  return { ...relationship, place, far, isIncoming, words: relation, href: to("memory", far) };
}

/** The first of each section in turn, so that no section crowds the others out. */
function drawn(ties) {
  const rank = (tie) => ties.filter((other) => other.section === tie.section).indexOf(tie);
  const ranked = ties.map((tie) => [rank(tie), tie]).sort(([one], [other]) => one - other);
  const chosen = new Set(ranked.slice(0, MAX_DRAWN).map(([, tie]) => tie));
  return ties.filter((tie) => chosen.has(tie));
}

function spoke({ far, words, weight, section, href }) {
  return {
    label: far.name,
    caption: weight ? words : `${words}, faded`,
    tone: TONES[section],
    strength: weight,
    isPath: far.kind === "file",
    isDashed: weight === 0,
    href,
  };
}

function row(tie) {
  const { far, words, source, relation, target, weight, pinned, evidence, sources } = tie;
  const relationWords = h("span.muted", words);
  const farLink = link(tie.href, far.name);
  const quote = (said, index) =>
    h(
      "li",
      { key: said.id },
      evidence[index] !== far.name && h("q", clip(evidence[index], 600)),
      facts(said.author, age(said.at), said.private && "private", ...standing(said)),
    );
  const whole = { name: source, kind: tie.source_kind, relation, target };
  const aim = tie.id ? { name: tie.id } : whole;
  return h(
    "li.tie",
    { key: `${source} ${relation} ${target} ${tie.id ?? ""}` },
    h(
      "div",
      tie.id && tie.place && facts(h("code", tie.place)),
      h("p", tie.isIncoming ? [farLink, " ", relationWords] : [relationWords, " ", farLink]),
      h("ul.evidence", sources.map(quote)),
    ),
    h(
      "div.actions",
      facts(
        pinned && tag("pinned"),
        tie.observations > 1 && `seen ${tie.observations} times`,
        weight ? `weight ${weight.toFixed(2)}` : "faded",
      ),
      marks(aim, pinned, `${source} ${spaced(relation)} ${target}`, "quiet"),
    ),
  );
}

function marks(aim, isPinned, subject, look) {
  const verb = isPinned ? "Unpin" : "Pin";
  const question = {
    title: `Forget “${clip(subject, 160)}”?`,
    text: aim.kind ? FORGETTING : FORGETTING_NOTE,
    isDestructive: true,
    action: () => post("forget", aim),
    done: "Forgotten",
  };
  return [
    button(verb, () => post(verb.toLowerCase(), aim), {
      look,
      key: "pin",
      name: `${verb} ${subject}`,
    }),
    asking("Forget", question, { look, name: `Forget ${subject}` }),
  ];
}
