"""`GitChain` against bare repositories in a folder."""

import os
import shutil
import subprocess

import pytest

from meshnode.remote.chain import MAX_BUNDLE_BYTES, Link, RefusedError, UnreachableError
from meshnode.remote.git_chain import GitChain
from meshnode.remote.urls import DEFAULT_REF as REF
from tests.support.git_hosts import bare_repository, files_under, git, script


@pytest.fixture
def host(tmp_path):
    return bare_repository(tmp_path / "host.git")


@pytest.fixture
def chain(tmp_path, host):
    return lambda name, clone=None: GitChain(str(host), REF, tmp_path / name, clone)


def contents(chain, after=""):
    return [chain.read(link) for link in chain.links(chain.fetch(), after)]


def test_what_one_pushes_another_reads_in_order_from_where_it_stopped(chain):
    a, b = chain("a"), chain("b")
    assert contents(b) == []
    first = a.push([b"one\n", b"\0two"], "", "")
    last = a.push([b"three"], first, first)
    assert contents(b) == [b"one\n", b"\0two", b"three"]
    assert b.links(last, first) == [Link(last, 5)]
    assert b.links(last, last) == []
    assert len(b.links(last, "f" * 40)) == 3
    assert len(b.links(first, last)) == 2


def test_a_push_is_lost_if_the_ref_is_not_where_it_was_expected(chain, host):
    a, b = chain("a"), chain("b")
    first = a.push([b"a"], "", "")
    assert b.push([b"b"], "", "") is None
    assert b.fetch() == first
    a.push([b"a2"], first, first)
    assert b.push([b"b"], first, first) is None
    assert b.push([b"compacted"], "", first) is None
    assert contents(b) == [b"a", b"a2"]
    tip = b.fetch()
    git(host, "update-ref", "-d", REF)
    assert b.push([b"b"], tip, tip) is None
    assert b.fetch() == ""


def test_a_race_that_is_lost_on_the_host_is_no_refusal(chain, host):
    a = chain("a")
    first = a.push([b"one"], "", "")
    second = a.push([b"two"], first, first)
    script(host / "hooks/update", f"git update-ref {REF} {first}")
    assert a.push([b"three"], second, second) is None


def test_the_host_gets_one_custom_ref_by_an_anonymous_author(chain, host, monkeypatch):
    monkeypatch.setenv("GIT_AUTHOR_NAME", "Ada")
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    a = chain("a")
    a.probe()
    tip = a.push([b"one"], "", "")
    a.probe()
    assert git(host, "for-each-ref", "--format=%(refname) %(objectname)") == f"{REF} {tip}"
    said = git(host, "log", "--format=%an %ae %cn %ce %cd %G? %B", "--date=format:%z", REF)
    assert said == "meshnode meshnode@invalid meshnode meshnode@invalid +0000 N"
    git(host, "fsck", "--strict")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("hook", f"refused the ref {REF} .branches only."),
        ("transfer.hideRefs", f"refused the ref {REF}"),
        ("uploadpack.hideRefs", "does not show it"),
    ],
)
def test_the_probe_finds_a_host_that_does_not_take_the_ref(chain, host, fault, words):
    if fault == "hook":
        script(host / "hooks/pre-receive", "echo branches only; exit 1")
    else:
        git(host, "config", fault, "refs/meshnode")
    with pytest.raises(RefusedError, match=words):
        chain("a").probe()
    assert git(host, "for-each-ref") == ""


def test_a_missing_repository_is_not_taken_for_an_empty_one(chain, host):
    shutil.rmtree(host)
    with pytest.raises(UnreachableError, match="there is no repository at"):
        chain("a").fetch()


def test_oversized_and_oddly_shaped_commits_are_links_without_a_bundle(chain, host):
    a = chain("a")
    tip = a.push([b"first", bytes(MAX_BUNDLE_BYTES + 1)], "", "")
    blob = git(host, "hash-object", "-w", "--stdin", input="text")
    empty = git(host, "mktree", input="")
    side = git(host, "commit-tree", "-m", "side", empty)
    for entry in (
        f"100644 blob {blob}\tREADME",
        f"040000 tree {empty}\tbundle",
        f"160000 commit {'1' * 40}\tbundle",
    ):
        tree = git(host, "mktree", input=entry + "\n")
        tip = git(host, "commit-tree", "-m", "odd", "-p", tip, "-p", side, tree)
    git(host, "update-ref", REF, tip)
    assert a.push([b"last"], a.fetch(), tip)
    b = chain("b")
    assert contents(b) == contents(b, side) == [b"first", b"", b"", b"", b"", b"last"]
    assert [link.size for link in b.links(b.fetch())] == [5, MAX_BUNDLE_BYTES + 1, 0, 0, 0, 4]


def test_a_ref_that_names_no_commit_is_one_empty_link_and_can_be_pushed_over(chain, host):
    a = chain("a")
    a.push([b"lost"], "", "")
    blob = git(host, "hash-object", "-w", "--stdin", input="text")
    git(host, "update-ref", REF, blob)
    assert contents(a) == [b""]
    assert a.push([b"again"], blob, blob)
    assert contents(chain("b")) == [b"again"]


def test_a_compaction_frees_the_old_chain_at_the_pusher_and_at_a_reader(chain, tmp_path):
    a, b = chain("a"), chain("b")
    tip = a.push([os.urandom(2_000) for _ in range(50)], "", "")
    tip = a.push([os.urandom(100_000)], tip, tip)
    b.fetch()
    a.push([b"compacted"], "", tip)
    assert contents(b) == [b"compacted"]
    for name in "ab":
        assert sum(path.stat().st_size for path in files_under(tmp_path / name)) < 5_000


@pytest.mark.slow
def test_many_small_pushes_leave_few_files(chain, tmp_path):
    a, tip = chain("a"), ""
    for _ in range(20):
        tip = a.push([os.urandom(20) for _ in range(25)], tip, tip)
    assert len(files_under(tmp_path / "a")) < 500
    assert len(contents(a)) == 500


def overwrite(paths, content):
    for path in paths:
        path.chmod(0o600)
        path.write_bytes(content)


def lose_bundle(folder):
    blob = git(folder, "rev-parse", "refs/tip:bundle")
    (folder / "objects" / blob[:2] / blob[2:]).unlink()


DAMAGE = {
    "deleted": shutil.rmtree,
    "all garbage": lambda folder: overwrite(files_under(folder), b"garbage"),
    "empty objects": lambda folder: overwrite(files_under(folder / "objects"), b""),
    "lost objects": lambda folder: [path.unlink() for path in files_under(folder / "objects")],
    "lost bundle": lose_bundle,
    "garbage ref": lambda folder: overwrite([folder / "refs/tip"], b"\0" * 41),
    "stale lock": lambda folder: (folder / "refs/tip.lock").touch(),
}


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("then", ["idle", "news", "push"])
def test_a_damaged_private_repository_heals(chain, tmp_path, damage, then):
    a, b = chain("a"), chain("b")
    tip = a.push([b"one", b"two"], "", "")
    b.fetch()
    DAMAGE[damage](tmp_path / "b")
    if then != "idle":
        assert (a if then == "news" else b).push([b"three"], tip, tip)
    assert contents(b) == [b"one", b"two", b"three"][: 2 if then == "idle" else 3]


def test_a_host_that_uses_sha256_works(tmp_path):
    host = bare_repository(tmp_path / "new.git", "--object-format=sha256")
    a, b = (GitChain(f"file://{host}", REF, tmp_path / name) for name in "ab")
    assert len(a.push([b"one"], a.fetch(), "")) == 64
    assert contents(b) == [b"one"]


def test_an_idle_poll_runs_git_twice_and_a_long_chain_is_read_at_once(chain, monkeypatch):
    a = chain("a")
    tip = a.push([b"%d" % number for number in range(40)], "", "")
    links, started, start = a.links(tip), [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda words, **more: started.append(words[1]) or start(words, **more)
    )
    assert a.links(a.fetch(), tip) == []
    assert [a.read(link) for link in links] == [b"%d" % number for number in range(40)]
    assert started == ["config", "fetch", "cat-file"]


def test_the_clone_is_untouched_and_its_hooks_and_habits_are_ignored(
    chain, host, tmp_path, monkeypatch
):
    clone, hooks, ran = tmp_path / "clone", tmp_path / "hooks", tmp_path / "ran"
    git(tmp_path, "clone", host, clone)
    git(clone, "commit", "--allow-empty", "-m", "Start")
    git(clone, "tag", "-a", "-m", "One", "v1")
    for name in ("pre-push", "reference-transaction", "pre-receive", "gpg"):
        script(hooks / name, f"touch {ran}")
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "global"))
    for key, value in {
        "core.hooksPath": hooks,
        "gpg.program": hooks / "gpg",
        "commit.gpgSign": "true",
        "push.gpgSign": "true",
        "push.followTags": "true",
        "push.pushOption": "ci.skip",
        "remote.host.mirror": "true",
        "safe.bareRepository": "explicit",
    }.items():
        git(clone, "config", "--global", key, value)
    before = {path: path.read_bytes() for path in files_under(clone)}
    with monkeypatch.context() as hook:
        for name in ("DIR", "COMMON_DIR", "WORK_TREE", "QUARANTINE_PATH"):
            hook.setenv(f"GIT_{name}", str(clone / ".git"))
        hook.setenv("GIT_OBJECT_DIRECTORY", str(clone / ".git/objects"))
        hook.setenv("GIT_NAMESPACE", "other")
        chain("a", clone).push([b"one"], "", "")
        assert contents(chain("b", clone)) == [b"one"]
    assert {path: path.read_bytes() for path in files_under(clone)} == before
    assert not ran.exists()
    assert git(host, "--git-dir=.", "for-each-ref", "--format=%(refname)") == REF


def test_a_rewrite_that_only_the_clone_includes_is_followed(host, tmp_path, monkeypatch):
    git(tmp_path, "init", clone := tmp_path / "work" / "clone")
    (tmp_path / "included").write_text(f'[url "{tmp_path}/"]\ninsteadOf = https://127.0.0.1:1/\n')
    (tmp_path / "global").write_text(f'[includeIf "gitdir:{tmp_path}/work/"]\npath = included\n')
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "global"))
    tip = GitChain("https://127.0.0.1:1/host.git", REF, tmp_path / "a", clone).push([b"x"], "", "")
    assert git(host, "rev-parse", REF) == tip


def test_not_even_a_rewrite_makes_a_url_run_a_command(tmp_path):
    git(tmp_path, "init", clone := tmp_path / "clone")
    git(clone, "config", "protocol.ext.allow", "always")
    git(clone, "config", "url.ext::touch .insteadOf", "alias:")
    with pytest.raises(UnreachableError, match="transport that is not allowed"):
        GitChain("alias:ran", REF, tmp_path / "a", clone).fetch()
    assert not (clone / "ran").exists()
