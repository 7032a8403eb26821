"""`locate`: from a task's words to its files."""

import subprocess
import sys

import pytest

from meshnode import InputError, Node
from tests.agents.projects import git, write
from tests.memory.samples import day, occurrence

COOKIE = "Fix the cookie expiry"


def change(message, *files, at=1, **more):
    return occurrence("vcs.commit", day(at), message=message, files=list(files), **more)


HISTORY = [
    change("Set the expiry of a cookie from its age", "web/sessions.py", "tests/test_login.py"),
    change("Keep the cookie expiry in UTC", "web/sessions.py", at=2),
    change("Round prices to whole cents", "shop/cart.py", "shop/tax.py", at=3),
    change("Thanks to all who helped", "AUTHORS", at=4),
    change("Go on after a failed download", "net/fetch.py", at=5),
    change("Start", "shop/invoice_printer.py", at=6),
    *(change(f"Release {number}", "CHANGES", at=7 + number) for number in range(20)),
]


@pytest.fixture
def memory(tmp_path):
    with Node.init(tmp_path / "node") as node:
        node.memory.ingest(HISTORY)
        yield node.memory


@pytest.fixture
def tree(tmp_path):
    top = tmp_path / "tree"
    for name in {name for each in HISTORY for name in each["data"]["files"]}:
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text("x = 1\n")
    return top


@pytest.fixture
def in_tree(tmp_path, tree, memory):
    with Node.open(tmp_path / "node", work_tree=tree) as node:
        yield node.memory


def test_the_files_of_similar_commits_lead_and_come_with_those_commits(memory):
    first, second = memory.locations(COOKIE, limit=2)
    assert [first.file, second.file] == ["web/sessions.py", "tests/test_login.py"]
    assert str(first) == (
        "web/sessions.py: changed by 2 similar commits\n"
        '  2026-03-03 "Keep the cookie expiry in UTC"\n'
        '  2026-03-02 "Set the expiry of a cookie from its age"'
    )
    assert all(each.reasons for each in memory.locations(COOKIE))


def test_a_path_is_found_by_any_form_of_its_words(memory):
    (found,) = memory.locations("Number the invoices", limit=1)
    assert (found.file, found.reasons) == ("shop/invoice_printer.py", ('its path has "invoices"',))


def test_words_that_nothing_has_give_no_file(memory):
    assert memory.locate("zebra quartz") == memory.locate("?!") == memory.locate("zebra.py") == []


def test_a_touched_file_brings_its_company_and_is_not_offered_itself(memory):
    for text in ("", "zebra", "Round prices"):
        found = memory.locations(text, ["shop/cart.py"])
        assert found[0].file == "shop/tax.py"
        assert "goes with shop/cart.py" in found[0].reasons
        assert "shop/cart.py" not in [each.file for each in found]


def test_a_file_that_the_task_names_leads_even_if_it_was_never_committed(memory, in_tree, tree):
    assert memory.locate(f"{COOKIE} in tax.py:12")[0] == "shop/tax.py"
    (tree / "web/fresh.py").write_text("")
    for name in ("fresh.py", "web/fresh.py", "./web/fresh.py", tree / "web/fresh.py"):
        assert in_tree.locate(f"{COOKIE}, see {name}.")[0] == "web/fresh.py"


def test_a_file_that_is_not_in_the_tree_is_never_offered(memory, in_tree, tree):
    (tree / "web/sessions.py").unlink()
    (tree / "CHANGES").unlink()
    assert {"web/sessions.py", "CHANGES"} <= set(memory.locate(COOKIE))
    found = in_tree.locate(f"{COOKIE} in web/sessions.py", ["tests/test_login.py", "shop/cart.py"])
    assert found
    assert all((tree / each).is_file() for each in found)


def test_a_renamed_file_has_its_name_in_the_tree_and_a_deleted_one_is_left_out(memory, in_tree):
    old, new, test = "web/sessions.py", "web/state.py", "tests/test_login.py"
    memory.ingest([change("Tidy", new, test, at=40, renames=[[old, new]], deleted=[test])])
    found = memory.locations(COOKIE)
    assert (found[0].file, len(found[0].commits)) == (new, 2)
    assert {old, test}.isdisjoint(each.file for each in found)
    assert set(in_tree.locate(COOKIE, limit=2)) == {old, test}


def test_nothing_later_than_the_time_of_asking_counts(memory):
    memory.ingest([change(COOKIE, "web/cookie_expiry.py", "shop/cart.py", "AUTHORS", at=50)])
    memory.learn("The cookie expiry is set here", subject="net/fetch.py")
    then = memory.locations(COOKIE, ["shop/cart.py"], at=day(1.5))
    assert {each.file for each in then} == {"web/sessions.py", "tests/test_login.py"}
    assert len(then[0].commits) == 1
    (authors,) = [e for e in memory.locations("helped", ["shop/cart.py"], at=day(9)) if e.commits]
    assert authors.reasons == ("changed by 1 similar commit",)
    assert {"web/cookie_expiry.py", "net/fetch.py"} <= set(memory.locate(COOKIE, limit=4))


def test_a_note_points_to_its_file_until_it_is_replaced(memory):
    task = "Discounts are applied twice"
    note = memory.learn("Discounts are applied before the tax", subject="shop/tax.py")
    (found,) = memory.locations(task, limit=1)
    assert found.file == "shop/tax.py"
    assert found.reasons[0].startswith('a note says "Discounts are applied before the tax"')
    memory.learn("Nothing special here", subject="shop/tax.py", replaces=[note])
    assert memory.locate(task) == []


def test_a_note_on_a_concept_points_to_the_file_that_it_names(memory):
    memory.learn("Discounts are applied in shop/cart.py", subject="pricing")
    assert memory.locate("Discounts are applied twice", limit=1) == ["shop/cart.py"]


def test_a_folder_or_a_glob_is_no_file(memory, in_tree):
    for subject in ("shop/discounts/", "shop/*.py"):
        memory.learn(f"Discounts are applied in {subject[:4]}", subject=subject)
    assert memory.locate("Discounts are applied") == in_tree.locate("Discounts are applied") == []


def test_what_is_private_stays_out_of_the_shared_answer(memory):
    memory.learn("Discounts are applied here", subject="shop/tax.py", private=True)
    memory.ingest([change("Apply discounts", "secret/discounts.py") | {"private": True}])
    assert {*memory.locate("Apply discounts", limit=2)} == {"shop/tax.py", "secret/discounts.py"}
    assert memory.shared().locate("Apply discounts") == []
    assert "secret/discounts.py" not in memory.shared().locate(COOKIE, limit=50)


def test_a_forgotten_commit_or_file_is_no_evidence(memory):
    kept, *_ = memory.locations(COOKIE)[0].commits
    memory.forget(kept.id)
    memory.forget("tests/test_login.py")
    found = memory.locations(f"{COOKIE} at login")
    assert [each.message for each in found[0].commits] == [HISTORY[0]["data"]["message"]]
    assert "tests/test_login.py" not in [each.file for each in found]


def test_a_prompt_is_told_files_only_on_strong_evidence(memory):
    assert memory.likely_files("The cookie expiry is wrong")[0] == "web/sessions.py"
    assert "CHANGES" not in memory.likely_files("The cookie expiry is wrong")
    for talk in ("thanks", "go on", "", "?", "zebra " * 50_000, "round the earth on a bicycle"):
        assert memory.likely_files(talk) == []


@pytest.mark.parametrize("hub", ["CHANGES.rst", "docs/changelog.md", "package.json", "uv.lock"])
def test_a_prompt_is_never_told_a_hub(memory, hub):
    memory.ingest([change("Throttle webhook deliveries", hub, "net/queue.py", at=30)])
    assert hub in memory.locate("Throttle webhook deliveries", limit=2)
    assert memory.likely_files("Throttle webhook deliveries") == ["net/queue.py"]


def test_a_prompt_that_names_its_file_is_told_only_that_files_companions(memory):
    assert memory.likely_files("look at sessions.py") == []
    task = "Throttle webhook deliveries with jitter"
    memory.ingest([change(task, "net/queue.py", at=30)])
    assert memory.likely_files(task) == ["net/queue.py"]
    for name in ("shop/cart.py", "@shop/cart.py", "`cart.py`"):
        assert memory.likely_files(f"{task} in {name}") == []
    memory.ingest([change("Tidy", "net/queue.py", "shop/cart.py", at=at) for at in (31, 32)])
    assert memory.likely_files(f"{task} in shop/cart.py") == ["net/queue.py"]


def test_a_prompt_is_not_told_the_files_of_other_work_that_shares_a_word(memory):
    ours = change("Add a jitter to the throttle", "net/throttle.py", "net/clock.py", at=30)
    memory.ingest([ours, change("Add a jitter ceiling", "ui/spinner.py", at=30)])
    task = "Add a jitter ceiling to the throttle"
    assert "ui/spinner.py" in memory.locate(task, limit=3)
    assert memory.likely_files(task) == ["net/throttle.py", "net/clock.py"]


def test_a_commit_comes_with_gits_hash_where_the_clone_has_it():
    git("init", "-b", "main")
    hashes = {}
    for name in ("kettle", "teapot"):
        git("checkout", "-b", name)
        git("add", write(f"{name}.py", ""))
        git("commit", "-m", f"Descale the {name}")
        hashes[name] = git("rev-parse", "HEAD").stdout.strip()
    with Node.init() as node:
        node.memory.import_git()
        git("checkout", "kettle")
        for name, commit in hashes.items():
            hit = node.memory.search(f"descale {name}")[0]
            assert hit.to_json()["commit"] == commit
            assert f"; git commit {commit[:8]}, " in str(hit)
        (found,) = node.memory.locations("Descale the kettle", limit=1)
        assert str(found).endswith(f"(git commit {hashes['kettle'][:8]})")
        assert found.to_json()["commits"][0]["commit"] == hashes["kettle"]
        git("branch", "-D", "teapot")
        hit = node.memory.search("descale teapot")[0]
        assert hit.commit is None
        assert str(hit).endswith(f", meshnode event {hit.id[:12]})")
        node.memory.forget(hit.id[:12])
        assert "teapot" not in node.memory.search("descale teapot")[0].text


def test_a_request_is_understood_through_politeness_and_pasted_text(memory):
    polite = "Hi, could you please look at why the cookie expiry is off? Thanks to all!"
    pasted = " ".join(f"frame{number}" for number in range(5000))
    for task in (polite, f"{pasted}\n{COOKIE}", f"{COOKIE}\n{pasted}"):
        assert memory.locate(task, limit=1) == ["web/sessions.py"]
    assert memory.likely_files(polite)[0] == "web/sessions.py"


def test_a_commit_in_a_search_shows_its_files_but_for_the_forgotten(memory):
    many = [f"gen/table{number:02}.py" for number in range(40)]
    memory.ingest([change("Regenerate", *many)])
    (hit,) = memory.search("whole cents")
    assert "(commit on shop/cart.py, shop/tax.py;" in str(hit)
    assert hit.to_json()["files"] == ["shop/cart.py", "shop/tax.py"]
    memory.forget(many[0])
    (hit,) = memory.search("regenerate")
    assert hit.files == tuple(many[1:])
    assert f"(commit on {', '.join(many[1:7])} and 33 more;" in str(hit)


def test_the_form_for_prompts_loads_no_dataclasses():
    program = "import sys, meshnode.memory.search.locate; sys.exit('dataclasses' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    "question", [(" ",), (7,), ("a", "cart.py"), ("a", [7]), ("a", (), -1), ("a", (), 1, "soon")]
)
def test_a_malformed_question_is_refused(memory, question):
    with pytest.raises(InputError):
        memory.locate(*question)
