// The members, this node's links to them, and the recent commits.

import { get, getAll } from "../api.js";
import { h } from "../dom.js";
import {
  age,
  badge,
  card,
  empty,
  facts,
  heading,
  pager,
  shortId,
  table,
  tag,
  toneOf,
} from "../parts.js";
import { fan } from "../pictures/fan.js";
import { lanes } from "../pictures/lanes.js";
import { count, number } from "../words.js";

export const title = "Mesh";
export const pollMs = 3000; // a link that comes or goes makes no event

const MAX_DRAWN = 8;

export async function render({ page }) {
  const [status, everyone, commits] = await Promise.all([
    get("status"),
    getAll("members"),
    get("commits", { page, limit: 12 }),
  ]);
  const peers = new Map(status.peers.map((peer) => [peer.node, peer]));
  const members = everyone.map((member) => ({ ...member, peer: peers.get(member.node) }));
  const summary = facts(
    count(status.members, "member"),
    `${status.peers.filter((peer) => peer.connected).length} connected`,
    count(commits.pagination.total, "commit"),
    count(status.occurrences, "occurrence"),
  );
  const rows = members.map((member) => row(member, status));
  return [
    heading(title, { below: summary }),
    status.pluginProblems.map((text) => h("p.notice", { "data-tone": "warning" }, text)),
    h(
      "div.columns",
      h(
        "div.stack",
        card("Links", links(status, members)),
        card("Members", table(["Name", "Link", "Its log", "Seen"], rows)),
      ),
      card("Recent commits", lanes(commits.data, commit), pager(commits.pagination)),
    ),
  ];
}

function linkState({ peer, revoked }) {
  if (revoked) return "revoked";
  return peer?.connected ? "connected" : peer ? "offline" : "no direct link";
}

function links(status, members) {
  const others = members.filter((member) => member.node !== status.node && !member.revoked);
  if (others.length === 0) {
    const advice = "Make an invitation here, and give it to `meshnode join` on another machine.";
    return empty("This node is on its own", advice, "meshnode invite");
  }
  const rank = (member) => ["connected", "offline", "no direct link"].indexOf(linkState(member));
  const spokes = others.sort((one, other) => rank(one) - rank(other)).map(spoke);
  return [
    fan(
      "This node's links",
      { label: status.name, caption: "this node" },
      spokes.slice(0, MAX_DRAWN),
    ),
    spokes.length > MAX_DRAWN && facts(`and ${number(spokes.length - MAX_DRAWN)} more`),
  ];
}

/** A peer that was in sync when it left may have written anything since. */
function hasStanding(peer) {
  return peer && peer.state === peer.relation;
}

function spoke(member) {
  const { name, peer } = member;
  return {
    label: name,
    caption: hasStanding(peer) ? `${linkState(member)}, ${peer.relation}` : linkState(member),
    tone: peer?.connected ? toneOf(peer.relation) : "idle",
    isDashed: !peer?.connected,
    hasShape: true,
  };
}

function row(member, status) {
  const { name, node, role, peer } = member;
  const cells = [
    h("div.line", h("strong", name), role !== "member" && tag(role)),
    node === status.node ? h("span.muted", "this node") : badge(linkState(member)),
    hasStanding(peer) && badge(peer.relation),
    peer && h("span.muted", peer.connected ? "now" : age(peer.lastSeen)),
  ];
  return { key: node, cells };
}

function commit({ id, author, at, events, parents }) {
  const kinds = Object.entries(events).map(([kind, n]) => (n > 1 ? `${kind} ×${number(n)}` : kind));
  return [
    h("p", kinds.join(", ") || "no events"),
    facts(author, age(at), shortId(id), parents.length > 1 && "merge"),
  ];
}
