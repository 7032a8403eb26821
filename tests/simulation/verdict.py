"""What must hold once a mesh has healed. docs/simulation.md says it in words."""

from meshnode.log import audit, history
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.workflows.on_node import COLLECTION
from tests.simulation import journal, orders
from tests.simulation.hosts import keys_of
from tests.simulation.ledger import require
from tests.support.nodes import commits_of


def judge(hosts, witness, ledger, random):
    """`witness` is a host that no one has revoked. Returns the members' digest."""
    members = _members(hosts, witness, ledger)
    payloads = {host: dict(host.query("SELECT id, payload FROM events")) for host in hosts}
    for host in hosts:
        _check_disk(host, payloads[host], ledger)
    held = set().union(*(ledger.held[host] for host in members))
    owed = {event for event in held if ledger.written[event].owner is None}
    commits = commits_of(witness.node)
    heads = {each.id for each in commits} - {parent for each in commits for parent in each.parents}
    for host in members:
        require(owed <= payloads[host].keys(), f"{host.name} lacks an acknowledged write")
    for host in members:
        require(host.node._log.heads() == heads, f"{host.name} has the wrong heads")
    intact = {event for event in owed if any(payloads[each][event] is not None for each in members)}
    for host in members:
        is_whole = all(payloads[host][event] is not None for event in intact)
        require(is_whole, f"{host.name} lacks a payload that no purge has erased")
    digests = {"".join(audit.digests(host.node._log).values()) for host in members}
    require(len(digests) == 1, "the digests differ")
    _check_state(witness, intact, ledger)
    _check_edits(witness, members, owed, intact, ledger)
    # Rebuilding is dear. Equal digests make one member's rebuild stand for the others'.
    for host in [random.choice(members), *(each for each in hosts if each not in members)]:
        problems = host.node.verify().problems
        require(not problems, f"{host.name} fails to verify: {problems}")
    return digests.pop()


def _members(hosts, witness, ledger):
    """A host may be left out only if it was revoked, or its admission may have been lost."""
    current = {each.signing_key for each in witness.node.members() if not each.revoked}
    members = [host for host in hosts if host.keys.public_key in current]
    doubtful = ledger.accused | ledger.copied
    for identity, sponsor in ledger.sponsors.items():
        if sponsor in doubtful:
            doubtful.add(identity)
    for host in hosts:
        is_excused = (
            host.identity in ledger.accused or ledger.sponsors.get(host.identity) in doubtful
        )
        require(host in members or is_excused, f"{host.name} is shut out for no reason")
    return members


def _check_disk(host, payloads, ledger):
    require(ledger.held[host] <= payloads.keys(), f"{host.name} has lost an event that it held")
    require(payloads.keys() <= ledger.held[host], f"{host.name} holds an invented event")
    purged, image = ledger.purged_among(payloads), host.image()
    for event, payload in payloads.items():
        allowed = [] if event in purged else [ledger.written[event].payload]
        allowed += [None] if event in ledger.purge_targets | ledger.damaged else []
        require(payload in allowed, f"{host.name} has a payload that is altered, or was purged")
    for event in purged & ledger.secrets.keys():
        require(ledger.secrets[event] not in image, f"{host.name} keeps purged text")
    copied = {keys_of(identity).public_key for identity in ledger.copied}
    forked = history.forks(host.disk.connection).keys()
    require(forked <= copied, "a node that was never copied has reused a sequence number")
    ledger.check_balance(host)


def _check_edits(host, members, owed, intact, ledger):
    """Judges the journal and the orders, unless an edit's payload was lost along with its purge."""
    lost = ledger.lacking_twins(owed, intact) - ledger.purged_among(owed)
    if lost.isdisjoint(ledger.edits):
        journal.check(host.node, ledger.edits, owed, intact)
    if not any(ledger.written[event].subject.startswith(COLLECTION) for event in lost):
        orders.check(host.node, members, owed, ledger)


def _check_state(host, intact, ledger):
    """What users read, against sums that do not go through the product's merge."""
    tally = host.node.records.get("tallies", "all")
    fields = tally.fields if tally else {}
    amounts = [ledger.increments[event] for event in intact & ledger.increments.keys()]
    require(fields.get("total", 0) == sum(amounts), "the counter is not the sum of its increments")
    require(fields.get("amounts", []) == sorted(amounts), "the set is not what was added to it")
    occurrences = sum(ledger.written[event].kind in list(OccurrenceType) for event in intact)
    require(host.node.memory.count() == occurrences, "memory has the wrong number of occurrences")
