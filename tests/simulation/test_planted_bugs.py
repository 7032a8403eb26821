"""The simulation can fail: each of these bugs, planted in the product, is caught for its reason."""

import re
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from itertools import count
from types import SimpleNamespace

import pytest

from meshnode.errors import StorageError
from meshnode.heartbeat.catch_up import CatchUp
from meshnode.log import projections, repair, store
from meshnode.log.events import new_event
from meshnode.log.store import Log
from meshnode.log.writer import Writer
from meshnode.mesh.sync.link import Gaps
from meshnode.mesh.sync.machine import Machine
from meshnode.records import changes, twins
from meshnode.records.operations import Verb
from meshnode.records.yrs_text import MergedText
from meshnode.remote import envelope, exchange
from meshnode.remote.position import Summary
from meshnode.remote.reader import Reader
from meshnode.workflows import forks
from tests.simulation.hosts import lone_image, mesh_images
from tests.simulation.network import ViolationError
from tests.simulation.remote_scenario import REMOTE_TROUBLES
from tests.simulation.runs import simulate
from tests.simulation.scenario import MAX_HOSTS

MAX_SEEDS = 100
ARRIVALS = count()
BUGS = []


def bug(owner, name, troubles, complaint, also=()):
    """The function stands in for `owner.name`, and gets the original as its first argument.

    `also` has the arguments of any further `setattr`.
    """

    def register(function):
        planted = (function, owner, name, troubles, complaint, also)
        marks = [] if set(troubles).isdisjoint(REMOTE_TROUBLES) else [pytest.mark.slow]
        BUGS.append(pytest.param(*planted, id=function.__name__, marks=marks))
        return function

    return register


@bug(Gaps, "is_time_to_ask", ["restore", "clone"], "lacks an acknowledged write")
def gaps_are_never_repaired(original, *arguments):
    return False


@bug(Gaps, "payloads_to_ask_for", ["lose_purge"], "lacks a payload")
def an_erased_payload_waits_for_its_purge_for_ever(original, *arguments):
    return []


@bug(Writer, "add_events", ["fail_disk"], "kept a write|lacks an acknowledged write")
def events_are_durable_before_their_commit(original, writer, units):
    positions = original(writer, units)
    if any(unit.carrier for unit in units):
        writer._db.execute("COMMIT")
        writer._db.execute("BEGIN")
    return positions


@bug(Log, "append", ["fail_disk"], "dropped a write")
def a_failed_write_is_acknowledged(original, *arguments, **options):
    with suppress(StorageError):
        return original(*arguments, **options)
    return 0


@bug(Writer, "add_commits", ["crash"], "wrong heads")
def a_parent_stays_a_head(original, writer, commits, places):
    original(writer, commits, places)
    writer._db.execute("INSERT OR IGNORE INTO heads VALUES (1)")


@bug(Log, "move_to", ["join"], "invented event")
def joining_restamps_events(original, log, mesh):
    original(log, mesh)
    with log.reading() as db:
        pending = [event for unit in store._pending(db) for event in unit]
    log.append(new_event(event.kind, log.clock(), event.payload) for event in pending)


@bug(Log, "append", ["crash"], "invented event")
def private_events_are_shared(original, log, events, **options):
    events = list(events)
    added = original(log, events, **options)
    if private := [event for event in events if event.local]:
        with log._writing() as (db, writer):
            log._commit(db, writer, [private])
    return added


@bug(Log, "_commit", ["partition"], "part of a transaction")
def a_transaction_travels_in_pieces(original, log, db, writer, groups, *rest, **options):
    original(log, db, writer, [[event] for group in groups for event in group], *rest, **options)


@bug(changes, "place", ["partition"], "digests differ")
def the_last_edit_to_arrive_wins(original, *arguments):
    return replace(original(*arguments), stamp=next(ARRIVALS))


@bug(projections, "correct", ["purge"], "keeps purged text|differs from a rebuild|digests differ")
def a_purge_spares_the_projections(original, *arguments):
    pass


@bug(Machine, "_expel_revoked", ["revoke"], "member that it revoked")
def a_revoked_member_keeps_its_stream(original, machine):
    pass


@bug(Machine, "_announce", ["crash"], "never fall silent")
def heads_are_announced_at_every_tick(original, machine, db, link, now):
    link.must_announce = True
    original(machine, db, link, now)


@bug(twins, "_blanked", ["purge_line"], "changed places|line that was removed")
def a_text_edit_gets_no_twin(original, *arguments):
    kept = original(*arguments)
    return {field: each for field, each in kept.items() if each.verb is not Verb.TEXT}


NO_BRIDGE = (MergedText, "_bridged", lambda text: text.settled)


@bug(twins, "_blanked", ["purge_line"], "text has lost a line", also=[NO_BRIDGE])
def later_lines_go_with_a_purged_one(original, *arguments):
    return a_text_edit_gets_no_twin(original, *arguments)


@bug(twins, "_blanked", ["purge_result"], "no longer shows a completed|changed a completed")
def a_steps_result_gets_no_twin(original, written, blanker):
    return original(written, None)


@bug(CatchUp, "holds", ["restore_owner"], "what a peer's log rules out")
def a_restored_owner_does_not_wait(original, *arguments):
    original(*arguments)
    return False


@bug(forks, "fields_of", ["restore_owner"], "in no timeline|completed instance")
def the_second_history_hides_the_first(original, record, revisions):
    return record.fields


@bug(projections, "_retract", ["purge"], "keeps purged text|differs from a rebuild|digests differ")
def a_retraction_leaves_the_rows_of_one_event(original, db, projection, taken, through):
    if projection.retract is None or taken[1:]:
        original(db, projection, taken[1:], through)


@bug(repair, "store_events", ["damage"], "dropped a payload in a repair")
def a_repair_drops_a_sound_payload(original, log, salvage):
    original(log, salvage)
    notes = (each for each in salvage.events.values() if each.local and each.payload)
    with log.database.writing() as db:
        for note in notes:
            query = "UPDATE events SET payload = NULL, digest = ? WHERE id = ?"
            db.execute(query, (sha256(note.payload).digest(), note.id))


@bug(repair, "store_commits", ["damage"], "purged payload again|after a repair.*purge")
def a_repair_fetches_what_was_purged(original, log, salvage):
    is_any_new = original(log, salvage)
    with log.database.writing() as db:
        db.execute("DELETE FROM purged")
    return is_any_new


@bug(envelope, "ChaCha20Poly1305", ["compact"], "pushes plain text")
def a_bundle_is_only_compressed(original, key):
    return SimpleNamespace(
        encrypt=lambda nonce, data, header: data + bytes(16),
        decrypt=lambda nonce, data, header: data[:-16],
    )


@bug(exchange._Exchange, "_members", ["revoked_pusher"], "seals a bundle to a member that it")
def a_revoked_member_stays_a_recipient(original, run):
    return [member.encryption_key for member in run._team.members()]


@bug(Reader, "_refuse", ["revoked_pusher"], "only a revoked member pushed")
def a_revoked_members_commits_are_stored(original, reader, bundle, pieces):
    try:
        original(reader, bundle, pieces)
    finally:
        reader._store(list(reader._withheld.values()))


@bug(Reader, "read", ["revoked_pusher"], "only a revoked member pushed")
def the_newest_bundle_is_read_first(original, reader, links):
    if reader._is_whole or links[1:]:
        original(Reader(reader._team, reader._chain, reader._keys, Summary()), links[-1:])
    original(reader, links)


@bug(exchange._Exchange, "_has_bundles", ["lose_ref"], "lacks an acknowledged write")
def a_lost_ref_is_never_pushed_again(original, run, *arguments):
    is_lost = run.position.moved_at and not run.summary.tip
    return original(run, *arguments) and not is_lost


@bug(exchange._Exchange, "_can_fill_in", ["lose_purge", "compact"], "lacks a payload")
def an_erased_payload_stays_so_in_the_chain(original, run):
    return False


@bug(Reader, "_read", ["garbage"], "never fall silent")
def reading_stops_at_a_bad_link(original, reader, links, index):
    if not reader.problems:
        original(reader, links, index)


@bug(exchange._Exchange, "_compacts", ["purge", "race"], "chain keeps purged text")
def a_purge_leaves_the_chain_alone(original, run, is_wanted):
    return not run.summary.ends


def seed_that_finds(complaint, troubles):
    others = set()
    for seed in range(MAX_SEEDS):
        try:
            simulate(seed, size=3, troubles=troubles)
        except ViolationError as violation:
            if re.search(complaint, str(violation)):
                return seed
            others.add(str(violation))
    pytest.fail(f"none of {MAX_SEEDS} seeds found that; they found {others or 'nothing'}")


@pytest.mark.parametrize(("function", "owner", "name", "troubles", "complaint", "also"), BUGS)
def test_a_planted_bug_is_caught(monkeypatch, function, owner, name, troubles, complaint, also):
    # These disks are cached for later tests, and must be made without the bug.
    mesh_images(3)
    for identity in range(MAX_HOSTS):
        lone_image(identity)
    original = getattr(owner, name)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *given, **options: function(original, *given, **options))
        for each in also:
            patch.setattr(*each)
        seed = seed_that_finds(complaint, troubles)
    simulate(seed, size=3, troubles=troubles)  # without the bug, that seed passes
