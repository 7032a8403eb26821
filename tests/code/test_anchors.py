import json
import os
import shutil
import subprocess
import sys

import pytest

from meshnode.base import git, secrets
from tests.code.clones import Clone, Note

CART, AUTH = "src/shop/cart.py", "src/shop/auth.py"
TOTAL = f"{CART}::total_price"


def move_total(clone, file, name="total_price"):
    text = (clone.top / CART).read_text()
    function = text[text.index("def total_price") : text.index("def close")]
    clone.edit(CART, function, "")
    clone.write(file, function.replace("total_price", name))


def test_layout_and_comments_change_nothing_and_an_edit_flags_only_its_symbol(ann):
    notes = [ann.note(each) for each in (TOTAL, "Cart.add", CART, "src/", "src/**/*.py")]
    ann.edit(CART, "round(subtotal, 2)", "round(  # cents\n        subtotal, 2\n    )")
    assert set(ann.states(*notes)) == {"current"}
    ann.edit(CART, "subtotal, 2", "subtotal, 3")
    assert ann.states(*notes) == ["changed", *["current"] * 4]
    assert "total_price" in ann.judge(notes[0]).detail


def test_a_note_is_changed_when_a_name_that_it_cites_leaves_but_not_an_ordinary_word(ann):
    citing, prose = ann.note(CART, "TAX_RATE is a fraction"), ann.note(CART, "It is rounded")
    ann.edit(CART, "TAX_RATE", "VAT")
    ann.edit(CART, "rounded", "net")
    assert ann.judge(citing)[:4] == ("changed", CART, None, f"TAX_RATE is no longer in {CART}")
    assert ann.states(prose) == ["current"]


def test_a_passage_is_followed_until_it_changes(ann):
    note = ann.note("config.yaml:2")
    ann.edit("config.yaml", "port: 8080", "host: a\nport: 80")
    assert ann.states(note) == ["current"]
    ann.edit("config.yaml", "workers: 4", "workers: 8")
    assert ann.states(note) == ["changed"]


@pytest.mark.parametrize("commits", [False, True])
@pytest.mark.parametrize("name", ["total_price", "gross"])
def test_a_note_follows_its_symbol_to_another_file(ann, name, commits):
    note = ann.note(TOTAL)
    move_total(ann, "src/shop/prices.py", name)
    if commits:
        ann.commit()
    assert ann.judge(note)[:3] == ("current", "src/shop/prices.py", name)


def test_a_move_in_two_edits_is_gone_only_between_them(ann):
    note = ann.note(TOTAL)
    move_total(ann, "aside.txt")
    assert ann.states(note) == ["gone"]
    (ann.top / "aside.txt").rename(ann.top / "prices.py")
    ann.edit("prices.py", "subtotal, 2", "subtotal, 3")
    assert ann.judge(note)[:2] == ("changed", "prices.py")


def test_a_note_follows_the_rename_of_its_symbol_or_class(ann):
    function, method = ann.note(TOTAL, "total_price includes tax"), ann.note("Cart.add")
    ann.edit(CART, "total_price", "gross")
    ann.edit(CART, "class Cart", "class Basket")
    assert ann.judge(function)[:4] == ("current", CART, "gross", "total_price is now gross")
    assert ann.judge(method)[:3] == ("current", CART, "Basket.add")


@pytest.mark.parametrize("commits", [False, True])
def test_notes_follow_a_renamed_file(ann, commits):
    notes = [ann.note(TOTAL), ann.note(CART), Note(CART, None, "Old")]
    (ann.top / CART).rename(ann.top / "basket.py")
    if commits:
        ann.commit()
    assert {ann.judge(note)[:2] for note in notes} == {("current", "basket.py")}


def test_a_trivial_body_a_twin_and_a_namesake_are_not_taken_for_a_removed_symbol(ann):
    shutil.copy(ann.top / AUTH, ann.top / "legacy.py")
    ann.commit()
    notes = [ann.note(f"{CART}::close"), ann.note(f"{AUTH}::login")]
    ann.edit(CART, "def close", "def flush")
    ann.edit(AUTH, "def login(user):\n    return issue(user.name)", "")
    ann.edit("legacy.py", "now()", "today()")
    assert ann.states(*notes) == ["gone", "gone"]


def test_notes_are_gone_with_their_file_or_folder(ann):
    notes = [ann.note(TOTAL), ann.note(CART), ann.note("src/"), Note(CART, None, "Old")]
    shutil.rmtree(ann.top / "src")
    assert set(ann.states(*notes)) == {"gone"}
    ann.commit()
    assert set(ann.states(*notes)) == {"gone"}
    assert ann.states(Note("never/here.py", None, "Old")) == ["current"]


@pytest.mark.parametrize(
    "content",
    [b"def total_price(:\n  ((", b"\0\1", b"x = 1\n" * 300_000, None],
    ids=["broken", "binary", "huge", "fifo"],
)
def test_a_file_that_cannot_be_read_is_not_judged(ann, content):
    note = ann.note(TOTAL, "Uses TAX_RATE")
    (ann.top / CART).unlink()
    if content is None:
        os.mkfifo(ann.top / CART)
    else:
        (ann.top / CART).write_bytes(content)
    assert ann.states(note, ann.note(TOTAL), ann.note(f"{CART}:1")) == ["current"] * 3


@pytest.mark.parametrize("kind", ["no git", "no commit", "detached", "shallow", "worktree"])
def test_content_is_judged_in_any_kind_of_tree(ann, tmp_path, kind):
    earlier = ann.note(TOTAL)
    ann.write("later.txt", "later")
    ann.commit()
    other = Clone(tmp_path / "other")
    if kind == "shallow":
        Clone.of(ann.top, other.top, "--depth=1")
    elif kind in ("detached", "worktree"):
        ann.git("worktree", "add", *(["--detach"] * (kind == "detached")), str(other.top))
    else:
        shutil.copytree(ann.top, other.top, ignore=shutil.ignore_patterns(".git"))
        if kind == "no commit":
            other.git("init")
    notes = [earlier, other.note("total_price"), other.note(CART), other.note("Redis")]
    assert set(other.states(*notes) + ann.states(*notes)) == {"current"}
    other.edit(CART, "subtotal, 2", "subtotal, 3")
    assert other.states(*notes) == ["changed", "changed", "current", "current"]


def test_a_note_in_a_submodule_is_not_judged_where_that_is_absent(ann, bob):
    ann.git("-c", "protocol.file.allow=always", "submodule", "add", str(bob.top), "vendor")
    ann.commit()
    ann.git("push")
    bob.git("pull")
    note = ann.note(f"vendor/{TOTAL}")
    assert ann.states(note) + bob.states(note) == ["current", "current"]
    ann.edit(f"vendor/{CART}", "subtotal, 2", "subtotal, 3")
    assert ann.states(note) == ["changed"]


def test_no_name_leads_outside_the_tree(ann, tmp_path):
    (outside := tmp_path / "outside.py").write_text("x = 1\n")
    (ann.top / "link.py").symlink_to(outside)
    (ann.top / "up").symlink_to(tmp_path)
    (ann.top / "inner").symlink_to(".git")
    names = ["../outside.py", str(outside), "link.py", "up/outside.py", ".git/config"]
    for name in [*names, "inner/config", "a\0b", ""]:
        assert ann.tree.read(name) is None
        assert not ann.tree.has(name)


def test_a_malformed_anchor_gives_git_no_option_and_no_long_work(ann, monkeypatch):
    note = ann.note(TOTAL)
    move_total(ann, "aside.txt")
    calls, run = [], git.run
    monkeypatch.setattr(git, "run", lambda *each, **more: calls.append(each) or run(*each, **more))
    option = "--output=planted"
    change = {"file": option, "added": [option] * 1000}
    for field in [*note.anchor, "changes", "identifiers", "before", "cited", "planned", "work"]:
        for value in [option, 7, None, [option] * 1000, [change] * 1000, {}]:
            del calls[:]
            ann.judge(note._replace(anchor=note.anchor | {field: value}))
            assert len(calls) < 50
            for call in (each for each in calls if option in each):
                assert call[call.index(option) - 1] in ("--", "-e")
    assert not (ann.top / "planted").exists()


def test_an_anchor_holds_only_names_and_hashes_and_survives_masking(ann):
    token = "ghp_" + "a1B2" * 9
    ann.edit(AUTH, "return token.expires", f"assert {token}, 'open sesame'\n    return token.ends")
    for subject in (AUTH, "verify_token", f"{AUTH}:2", "src/", "security"):
        anchor = ann.note(subject, f"verify_token compares with {token}").anchor
        assert token not in json.dumps(anchor)
        assert "sesame" not in json.dumps(anchor)
        assert secrets.mask_json(anchor) == (anchor, 0)


def test_current_notes_need_no_subprocess_and_no_parser_once_the_cache_is_warm(ann):
    ann.git("switch", "-c", "work")
    ann.edit(AUTH, "now()", "read_clock()")
    notes = [ann.note(each) for each in (TOTAL, CART, AUTH, "src/", "config.yaml:1", "Cart.add")]
    notes += [ann.note("time", "Use read_clock"), Note("config.yaml", None, "Old")]
    move_total(ann, "prices.py")
    ann.git("mv", "config.yaml", "settings.yaml")
    ann.commit()
    ann.git("pack-refs", "--all")
    program = f"""
import pathlib, sys
from meshnode.code import anchors, subjects, tree
tree = tree.WorkTree(pathlib.Path({str(ann.top)!r}), pathlib.Path({str(ann.tree.cache)!r}))
print(*{{anchors.judge(tree, *note).state for note in {[tuple(note) for note in notes]!r}}})
assert all(subjects.covers(tree, name, {AUTH!r}) for name in ("auth.py", "verify_token"))
print(*sorted({{"subprocess", "tree_sitter"}} & set(sys.modules)))
"""
    cold, warm = (subprocess.check_output([sys.executable, "-c", program], text=True) for _ in "12")
    assert cold.split() == ["current", "subprocess", "tree_sitter"]
    assert warm.split() == ["current"]


def test_a_note_follows_a_renamed_folder(ann):
    note = ann.note("src/shop/")
    ann.git("mv", "src/shop", "src/store")
    ann.commit()
    assert ann.judge(note)[:2] == ("current", "src/store")


def test_symbols_are_judged_in_a_file_that_never_parsed_whole(ann):
    ann.write("io.c", "int keep(int a) { return a; }\nint drop(int b) { return b; }\n@@ (\n")
    ann.commit()
    notes = [ann.note("io.c::keep"), ann.note("io.c::drop")]
    ann.edit("io.c", "int drop(int b) { return b; }\n", "")
    assert ann.states(*notes) == ["current", "gone"]


def test_a_note_on_one_of_two_equal_namesakes_is_flagged_when_its_own_changes(ann):
    source = "impl Debug for A { fn fmt() { f(1) } }\nimpl Display for A { fn fmt() { f(%d) } }"
    ann.write("a.rs", source % 1)
    ann.commit()
    notes = ann.note("a.rs:1"), ann.note("a.rs:2")
    ann.write("a.rs", source % 2)
    assert ann.states(*notes) == ["current", "changed"]
