import pytest

from meshnode.base import git
from meshnode.code.tree import GIT_OPTIONS

CART, AUTH, STORE = "src/shop/cart.py", "src/shop/auth.py", "src/shop/store.py"
TOTAL = f"{CART}::total_price"


def work(clone):
    clone.edit(CART, "round(subtotal, 2)", "round_half_even(subtotal)")
    clone.write(STORE, "import redis\n\n\ndef open_store(url):\n    return redis.connect(url)\n")
    clone.write("HACKING.md", "The tests need PostgreSQL.\n")


def notes_on_the_work(clone):
    return [
        clone.note(TOTAL),
        clone.note("open_store"),
        clone.note(CART),
        clone.note(STORE),
        clone.note("src/"),
        clone.note("src/**/*.py"),
        clone.note("rounding", "Always use round_half_even"),
        clone.note("sessions", "Keep sessions in Redis"),
        clone.note("storage", f"All storage goes through {STORE}."),
    ]


def notes_on_the_rest(clone):
    return [
        clone.note("testing", "The tests need PostgreSQL"),
        clone.note("money", "total_price includes tax"),
        clone.note("Cart.add"),
        clone.note(AUTH),
        clone.note("."),
    ]


@pytest.fixture
def spike(ann):
    """Notes on work that is committed on a branch of Ann's."""
    ann.git("switch", "-c", "spike")
    work(ann)
    ann.commit()
    return notes_on_the_work(ann)


def land(ann, bob, how):
    ann.git("switch", "main")
    ann.write("other.txt", "Main moved on\n")
    ann.commit()
    if how == "rebase":
        ann.git("rebase", "main", "spike")
        ann.git("switch", "main")
    if how == "squash":
        ann.git("merge", "--squash", "spike")
        ann.commit()
    else:
        ann.git(*(["cherry-pick", "main..spike"] if how == "cherry-pick" else ["merge", "spike"]))
    ann.git("branch", "-D", "spike")
    ann.git("push")
    bob.git("pull")


def test_an_abandoned_branch_hides_only_what_it_had_changed(ann, bob, spike):
    rest = notes_on_the_rest(ann)
    assert set(ann.states(*spike, *rest)) == {"current"}
    ann.git("switch", "main")
    ann.git("branch", "-D", "spike")
    for reader in (ann, bob):
        assert reader.states(*spike) == ["unmerged"] * len(spike)
        assert reader.states(*rest) == ["current"] * len(rest)
        assert "branch spike" in reader.judge(spike[0]).detail
        reader.edit(CART, "(1 + TAX_RATE)", "1.25")
        reader.commit()
        assert reader.states(*spike) == ["unmerged"] * len(spike)


@pytest.mark.parametrize("how", ["merge", "squash", "rebase", "cherry-pick"])
def test_notes_arrive_with_their_code_and_then_age_with_it(ann, bob, spike, how):
    assert set(bob.states(*spike)) == {"unmerged"}
    land(ann, bob, how)
    assert bob.states(*spike) == ["current"] * len(spike)
    bob.edit(CART, "round_half_even(subtotal)", "subtotal")
    (bob.top / STORE).unlink()
    bob.commit()
    aged = ["changed", "gone", "current", "gone", "current", "current", *["changed"] * 3]
    assert bob.states(*spike) == aged


@pytest.mark.parametrize(
    "edit", [("(1 + TAX_RATE)", "1.25"), ("even(subtotal)", "even(subtotal, 2)")]
)
def test_a_symbol_that_its_branch_changed_again_before_a_squash_is_changed(ann, bob, spike, edit):
    ann.edit(CART, *edit)
    ann.commit()
    land(ann, bob, "squash")
    assert bob.states(*spike) == ["changed", *["current"] * (len(spike) - 1)]


def test_a_symbol_that_only_main_changed_is_changed_whatever_the_writers_branch(ann, bob, spike):
    note = ann.note("Cart.add")
    bob.edit(CART, "append(item)", "insert(0, item)")
    bob.commit()
    assert bob.states(note) == ["changed"]


@pytest.mark.parametrize("fetches", [False, True])
def test_a_reader_who_has_not_pulled_can_tell_that_from_their_own_edit(ann, bob, fetches):
    work(ann)
    ann.commit()
    ann.git("push")
    notes = [ann.note(TOTAL), ann.note("open_store"), ann.note(STORE)]
    notes += [ann.note(CART, "Keep round_half_even"), ann.note("Cart.add"), ann.note(CART)]
    if fetches:
        bob.git("fetch")
    bob.edit(CART, "append(item)", "insert(0, item)")
    assert bob.states(*notes) == [*["unmerged"] * 4, "changed", "current"]
    bob.git("reset", "--hard")
    bob.git("pull")
    assert set(bob.states(*notes)) == {"current"}


def test_notes_on_uncommitted_work_wait_for_it(ann, bob):
    work(ann)
    notes, rest = notes_on_the_work(ann), notes_on_the_rest(ann)
    assert set(ann.states(*notes, *rest) + bob.states(*rest)) == {"current"}
    assert bob.states(*notes) == ["unmerged"] * len(notes)
    ann.git("stash", "-u")
    assert ann.states(*notes) == ["unmerged"] * len(notes)
    ann.git("stash", "pop")
    ann.commit()
    ann.git("push")
    bob.git("pull")
    assert set(bob.states(*notes)) == {"current"}


def test_uncommitted_work_arrives_when_its_writer_rewrites_it_but_not_when_a_reader_does(ann, bob):
    ann.edit(CART, "round(subtotal, 2)", "floor(subtotal)")
    notes = [ann.note(TOTAL), ann.note(CART)]
    ann.edit(CART, "floor(subtotal)", "int(subtotal)")
    assert ann.states(*notes) == ["changed", "current"]
    bob.edit(CART, "(1 + TAX_RATE)", "1.25")
    bob.commit()
    assert bob.states(*notes) == ["unmerged", "unmerged"]
    ann.commit()
    ann.git("push")
    bob.git("fetch")
    bob.git("reset", "--hard", "origin/main")
    assert bob.states(*notes) == ["changed", "current"]


def test_a_file_that_a_spike_renamed_keeps_its_name_elsewhere(ann, bob):
    ann.git("switch", "-c", "spike")
    ann.git("mv", CART, "src/shop/basket.py")
    ann.commit()
    assert bob.judge(ann.note("total_price"))[:2] == ("current", CART)
    assert bob.states(ann.note("layout", "Carts live in basket.py")) == ["unmerged"]


def test_a_branch_is_known_without_a_remote(ann):
    ann.git("remote", "remove", "origin")
    ann.git("switch", "-c", "spike")
    work(ann)
    ann.commit()
    notes = notes_on_the_work(ann)
    ann.git("switch", "main")
    assert set(ann.states(*notes)) == {"unmerged"}


def test_a_further_note_asks_git_only_for_the_status_and_the_main_line(ann, spike, monkeypatch):
    def run(folder, *arguments, **options):
        asked.append(arguments[len(GIT_OPTIONS)])
        return real(folder, *arguments, **options)

    first, asked, real = ann.note(AUTH), [], git.run
    monkeypatch.setattr(git, "run", run)
    assert ann.note(AUTH) == first
    assert first.anchor["work"]
    assert sorted(asked) == ["for-each-ref", "status"]
