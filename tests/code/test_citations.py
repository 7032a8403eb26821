import subprocess

import pytest

CART, AUTH, STORE = "src/shop/cart.py", "src/shop/auth.py", "src/shop/store.py"
SUBJECTS = ["src/", "src/**/*.py", "logging in", ".", CART, "Cart.add"]


def test_a_note_on_any_subject_is_changed_once_a_cited_name_has_left_the_code(ann, bob):
    notes = [ann.note(each, "Call verify_token() first; see auth.py") for each in SUBJECTS]
    bob.edit(AUTH, "verify_token", "check")
    bob.write("src/shop/tokens.py", "def verify_token(token):\n    return True\n")
    for _ in ("uncommitted", "committed"):
        assert set(bob.states(*notes)) == {"current"}
        bob.git("add", "-A")
        bob.git("commit", "--allow-empty", "-m", "Move it")
    bob.write("src/shop/tokens.py", "# verify_token was here\n")
    bob.write("CHANGES.md", "Removed verify_token\n")
    for _ in ("uncommitted", "committed"):
        told = {(each.state, each.detail) for each in map(bob.judge, notes)}
        assert told == {("changed", "verify_token is no longer in the code")}
        bob.git("add", "-A")
        bob.git("commit", "--allow-empty", "-m", "Remove it")


def test_a_cited_name_that_is_not_pulled_yet_is_not_said_to_have_left(ann, bob):
    ann.edit(AUTH, "now()", "read_clock()")
    ann.commit()
    ann.git("push")
    assert bob.states(ann.note("time", "Use read_clock()")) == ["unmerged"]


@pytest.mark.parametrize("name", ["RedisStore", "open_store", "openStore", "dial()", "`KeyRing`"])
def test_a_planned_name_keeps_a_note_on_its_branch_until_it_is_built(ann, bob, name):
    ann.git("switch", "-c", "spike")
    notes = [ann.note(each, f"Everything goes through {name}") for each in SUBJECTS]
    assert set(ann.states(*notes)) == {"current"}
    bob.write("PLAN.md", f"Perhaps {name}\n")
    bob.commit()
    assert set(bob.states(*notes)) == {"unmerged"}
    bob.write(STORE, f"{name.strip('`()')} = 1\n")
    bob.commit()
    assert set(bob.states(*notes)) == {"current"}
    bob.git("rm", STORE)
    bob.commit()
    assert set(bob.states(*notes)) == {"changed"}


def test_the_names_of_products_and_plans_made_on_the_main_line_hold_everywhere(ann, bob):
    notes = [ann.note(CART, "We will add RedisStore")]
    ann.git("switch", "-c", "spike")
    texts = ["PostgreSQL, GitHub, macOS, gRPC and Node.js", "`make test` needs AWS_PROFILE"]
    texts += ["ModuleNotFoundError means that TypeScript or OpenTelemetry is missing"]
    notes += [ann.note(subject, text) for subject in SUBJECTS for text in texts]
    assert set(bob.states(*notes)) == {"current"}


def test_cited_names_and_branches_need_no_git_once_the_cache_is_warm(ann, bob, monkeypatch):
    notes = [ann.note("src/", f"Use {each}()") for each in ("verify_token", "total_price", "login")]
    ann.git("switch", "-c", "spike")
    notes += [ann.note(CART, "Use RedisStore"), ann.note(AUTH)]
    bob.edit(AUTH, "verify_token", "check")
    bob.git("mv", CART, STORE)
    bob.commit()
    assert bob.states(*notes) == ["changed", "current", "current", "unmerged", "current"]
    started = []
    monkeypatch.setattr(subprocess, "Popen", lambda *given, **_: started.append(given))
    bob.states(*notes)
    assert started == []
