"""`doctor --repair`, on files with seeded damage."""

import json
import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from meshnode import ConflictError, Node, PeerError, StorageError
from meshnode.doctor import examine, repair, replacement
from meshnode.doctor.mending import mend
from meshnode.heartbeat import log_signals
from meshnode.local.folder import Folder
from meshnode.log import history
from meshnode.log.database import Database
from meshnode.log.pages import PAGE_BYTES, Image
from meshnode.node.core import MIGRATIONS, Core
from meshnode.team import enrolment
from tests.support.nodes import deliver, exchange

OWN_TABLES = ("secrets", "beat_queue", "peer_addresses", "read_mail", "metric_values")
SECRET = "the purged words"


@pytest.fixture(autouse=True)
def no_mdns(monkeypatch):
    monkeypatch.setenv("MESHNODE_MDNS", "false")


@pytest.fixture
def pair(new_mesh):
    """A peer, and a node with shared, private and unsent notes and a purge that it has not sent."""
    peer, node = new_mesh("peer", "node")
    for number in range(30):
        writer = (peer, node)[number % 2]
        writer.memory.learn(f"shared {number} " + "word " * (number * 40), subject=f"{number}.py")
        node.memory.learn(f"private {number}", subject="mine.py", private=True)
        if number % 10 == 9:
            exchange(peer, node)
    node.records.put("plans", "one", {"state": "open"})
    purged = peer.memory.learn(SECRET, subject="x.py")
    exchange(peer, node)
    node.purge(purged)
    node.memory.learn("unsent", subject="x.py")
    with node._log.database.writing() as db:
        log_signals.move_cursor(db, 40)
        rows = [(f"secret {number}", bytes([number + 1]) * 300) for number in range(30)]
        db.executemany("INSERT INTO secrets VALUES (?, ?)", rows)
        db.execute("INSERT INTO beat_queue VALUES (1, 99, 'timer', '/a', '/b', 1, 0, '', '', 0)")
    return peer, node


def contents(database):
    with database.reading() as db:
        held = {name: set(db.execute(f"SELECT * FROM {name}")) for name in OWN_TABLES}
        held["events"] = set(db.execute("SELECT position, id, payload FROM events"))
        held["cursor"] = {log_signals.cursor(db)}
        return held


def closed(node):
    node.close()
    return node.path / "log.db"


def page_of(file, table):
    """The first leaf of a table."""
    with closing(sqlite3.connect(file)) as db:
        (number,) = db.execute(
            "SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)
        ).fetchone()
    page = Image(file.read_bytes()).page(number)
    first = int.from_bytes(page[12:14])
    return int.from_bytes(page[first : first + 4]) if page[0] in (2, 5) else number


def damaged(data, page, how, chance=None):
    data, start, half = bytearray(data), (page - 1) * PAGE_BYTES, PAGE_BYTES // 2
    match how:
        case "zeroed":
            data[start : start + PAGE_BYTES] = bytes(PAGE_BYTES)
        case "torn":
            start += chance.choice((0, half))
            data[start : start + half] = chance.randbytes(half)
        case "flipped":
            used = [at for at in range(start, start + PAGE_BYTES) if data[at]]
            data[chance.choice(used or [start])] ^= 1 << chance.randrange(8)
        case "cut":
            del data[start + half :]
    return bytes(data)


def zero(file, table):
    file.write_bytes(damaged(file.read_bytes(), page_of(file, table), "zeroed"))


def check_damage(pair, how, step):
    peer, node = pair
    before, keys = contents(node._log.database), node._team.keys
    whole, asked = closed(node).read_bytes(), []

    def fetch(team):
        asked.append(team)
        deliver(peer, Node(core))
        return [peer._team.node]

    for page in range(1, len(whole) // PAGE_BYTES + 1, step):
        image = Image(damaged(whole, page, how, random.Random(page)))
        with closing(Database(None, MIGRATIONS)) as database:
            core = Core(Folder(node.path), database, keys, peer._log.clock)
            result = mend(core, image, fetch, accept_loss=True)
            assert Node(core).verify().problems == (), page
            after = contents(database)
            payloads = [payload or b"" for _, _, payload in after["events"]]
            is_purge_known = how != "cut" or page > page_of(node.path / "log.db", "purged")
            assert not (is_purge_known and any(SECRET.encode() in each for each in payloads)), page
            if not (result.lost or result.doubts):
                assert after["events"] >= before["events"], page
                # The node's own tables have no checksums.
                assert how == "flipped" or all(after[k] >= before[k] for k in before), page
            if how != "cut" and enrolment.has_credentials(core.team):
                assert len(before["events"] - after["events"]) < 25, page
                exchanged = {each.id for each in peer.recent()}
                assert exchanged <= {each.id for each in Node(core).recent()}, page
    assert asked or step > 1


@pytest.mark.parametrize("how", ["zeroed", "torn", "flipped", "cut"])
def test_some_damaged_pages_are_mended_or_their_loss_is_reported(pair, how):
    check_damage(pair, how, step=17)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["zeroed", "torn", "flipped", "cut"])
def test_every_damaged_page_is_mended_or_its_loss_is_reported(pair, how):
    check_damage(pair, how, step=1)


@pytest.mark.parametrize("part", ["header", "schema", "events_by_id", "team_members", "heads"])
def test_what_the_log_implies_is_rebuilt_with_no_peer(pair, cli, part):
    _, node = pair
    before, digest = contents(node._log.database), node.verify().digest
    file = closed(node)
    if part in ("header", "schema"):
        size = 100 if part == "header" else PAGE_BYTES
        file.write_bytes(bytes(size) + file.read_bytes()[size:])
    else:
        zero(file, part)
    assert "doctor --repair" in cli("--dir", node.path, "verify").stderr
    assert "doctor --repair" in cli("--dir", node.path, "doctor").stdout
    result = cli("--dir", node.path, "doctor", "--repair", "--json")
    assert result.exit_code == 0
    assert json.loads(result.stdout)["repair"]["rebuilt"]
    assert [each.name for each in node.path.glob("*log.db*")] == ["log.db"]
    with Node.open(node.path) as mended:
        assert (contents(mended._log.database), mended.verify().digest) == (before, digest)
    assert not repair(node.path).rebuilt


def test_a_payload_that_no_peer_sends_is_named_and_a_later_repair_fetches_it(
    pair, serve, monkeypatch
):
    peer, node = pair
    before, file = contents(node._log.database), closed(node)
    file.write_bytes(broken := file.read_bytes().replace(b"shared 2 ", b"shored 2 "))
    result = repair(node.path)
    (event,) = [each for _, each, payload in before["events"] if b"shared 2 " in (payload or b"")]
    assert event.hex()[:12] in result.lost[0]
    assert result.kept.read_bytes() == broken
    assert any(result.kept.name in each.summary for each in examine(node.path))
    monkeypatch.setenv("MESHNODE_PEERS", str(serve(peer).address))
    result = repair(node.path)
    assert (result.fetched, result.lost) == (1, ())
    with Node.open(node.path) as mended:
        assert contents(mended._log.database)["events"] == before["events"]


def test_lost_commits_wait_for_a_peer_and_no_sequence_number_is_reused(pair, serve, monkeypatch):
    peer, node = pair
    before, heads, file = contents(node._log.database), node.heads(), closed(node)
    zero(file, "commits")  # with the mesh's first
    broken = file.read_bytes()
    with pytest.raises(PeerError, match=r"did not answer.*--accept-loss"):
        repair(node.path)
    assert file.read_bytes() == broken
    monkeypatch.setenv("MESHNODE_PEERS", str(serve(peer).address))
    result = repair(node.path)
    assert (result.lost, result.doubts, result.kept) == ((), (), None)
    with Node.open(node.path) as mended, mended._log.reading() as db:
        assert (mended.heads(), history.forks(db)) == (heads, {})
        assert contents(mended._log.database)["events"] == before["events"]


def test_accepting_the_loss_keeps_every_readable_event(pair):
    _, node = pair
    notes, file = list(node.export(private=True)), closed(node)
    zero(file, "commits")
    assert repair(node.path, accept_loss=True).kept.exists()
    with Node.open(node.path) as mended:
        assert list(mended.export(private=True)) == notes


@pytest.mark.parametrize("table", ["commits", "facts"])
def test_a_mesh_of_one_needs_no_peer(node, table):
    for number in range(30):
        node.memory.learn(f"note {number}", subject="x.py")
    notes = list(node.export())
    zero(closed(node), table)
    assert repair(node.path).lost == ()
    with Node.open(node.path) as mended:
        assert (list(mended.export()), mended.name) == (notes, "a")
        assert enrolment.can_invite(mended._team)


def test_a_member_that_lost_its_certificate_is_told_to_join_again(pair):
    _, node = pair
    zero(closed(node), "facts")
    assert "meshnode join" in repair(node.path).lost[0]
    assert any("lost its certificate" in each.summary for each in examine(node.path))


def test_writes_that_are_only_in_the_wal_are_salvaged(pair, tmp_path):
    _, node = pair
    node._log.database.scrub()
    node.memory.learn("only in the WAL", subject="x.py")
    before = contents(node._log.database)
    file = shutil.copytree(node.path, tmp_path / "crashed") / "log.db"
    image = Image(file.read_bytes(), (tmp_path / "crashed" / "log.db-wal").read_bytes())
    with closing(Database(None, MIGRATIONS)) as database:
        mend(Core(Folder(file.parent), database, node._team.keys, node._log.clock), image, list)
        assert contents(database) == before


def test_a_damaged_node_that_is_open_is_left_alone(pair):
    _, node = pair
    with node._log.database.writing() as db:
        db.execute("DELETE FROM heads")
    with pytest.raises(ConflictError, match="something has it open"):
        repair(node.path)
    with Folder(node.path).daemon_lock(), pytest.raises(ConflictError, match="meshnode down"):
        repair(node.path)


def test_a_repair_that_stops_midway_goes_on_from_there(pair, monkeypatch):
    _, node = pair
    before = contents(node._log.database)
    zero(closed(node), "heads")

    def fill_the_disk(source, target):
        target.write(bytes(50_000))
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(replacement.shutil, "copyfileobj", fill_the_disk)
        with pytest.raises(StorageError, match="No space"):
            repair(node.path)
    with pytest.raises(StorageError, match="doctor --repair"):
        Node.open(node.path)
    repair(node.path)
    with Node.open(node.path) as mended:
        assert contents(mended._log.database) == before


def test_another_nodes_key_is_refused(pair):
    peer, node = pair
    shutil.copy(peer.path / "identity.key", node.path)
    whole = closed(node).read_bytes()
    with pytest.raises(StorageError, match="another node"):
        repair(node.path)
    assert (node.path / "log.db").read_bytes() == whole


@pytest.mark.slow
@pytest.mark.parametrize("how", ["zeroed", "torn", "flipped", "cut"])
def test_the_commands_cope_with_damage_anywhere(pair, serve, cli, tmp_path, monkeypatch, how):
    peer, node = pair
    exchange(peer, node)
    whole = closed(node).read_bytes()
    monkeypatch.setenv("MESHNODE_PEERS", str(serve(peer).address))
    chance = random.Random(how)
    for page in chance.sample(range(3, len(whole) // PAGE_BYTES), 15):
        folder = shutil.copytree(node.path, tmp_path / str(page))
        (folder / "log.db").write_bytes(damaged(whole, page, how, chance))
        cli("--dir", folder, "verify")
        result = cli("--dir", folder, "doctor", "--repair")
        if "lost the certificate" in result.stderr:
            assert "nothing was changed" in result.stderr
            continue
        assert result.exit_code == 0 or "lost: " in result.stdout, (page, result.output)
        with Node.open(folder) as mended:
            found = mended.verify()
            assert (found.problems, found.digest) == ((), peer.verify().digest), page


def test_a_member_that_has_lost_all_trace_of_its_team_does_not_leave_it_unasked(pair):
    _, node = pair
    file = closed(node)
    whole = file.read_bytes()
    for pages in (1, 2, 30):
        file.write_bytes(whole[: pages * PAGE_BYTES])
        with pytest.raises(PeerError, match="nothing was changed"):
            repair(node.path)
        assert file.read_bytes() == whole[: pages * PAGE_BYTES]
