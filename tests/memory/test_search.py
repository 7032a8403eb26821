"""What a query finds, and in which order."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meshnode import InputError
from meshnode.memory import Hit
from meshnode.memory.search import matches
from meshnode.search import bm25
from tests.memory.samples import commit, day, failed, learning, occurrence


def found(node, query, **options):
    return [hit.text for hit in node.memory.search(query, **options)]


def teach(node, *texts):
    node.memory.ingest([learning(text, at=day(index)) for index, text in enumerate(texts)])


def test_every_kind_of_evidence_is_found_with_its_subject(node):
    node.memory.ingest(
        [
            learning("zebra note"),
            occurrence("context.decision", subject="storage", text="zebra decision"),
            occurrence("agent.approach_abandoned", subject="b.py", approach="zebra", reason="slow"),
            occurrence("agent.summary", summary="zebra summary", files=["c.py"]),
            occurrence("agent.tool_error", tool="Bash", error="no zebra", files=["d.py"]),
            commit("e.py", "f.py", message="Add a zebra"),
            failed(error="zebra escaped"),
            commit("zebra.py"),
        ]
    )
    assert {(hit.kind, hit.text, hit.subject) for hit in node.memory.search("zebra")} == {
        ("note", "zebra note", "a.py"),
        ("decision", "zebra decision", "storage"),
        ("abandoned", "zebra: slow", "b.py"),
        ("summary", "zebra summary", "c.py"),
        ("tool error", "Bash: no zebra", "d.py"),
        ("commit", "Add a zebra", "e.py"),
        ("failure", "zebra escaped", "test"),
        ("name", "zebra.py", "zebra.py"),
    }


def test_tasks_subjects_and_targets_are_names(node):
    node.memory.ingest([failed(), learning("why", subject="billing", target="ledger")])
    for name in ("test", "billing", "ledger"):
        assert ("name", name) in [(hit.kind, hit.text) for hit in node.memory.search(name)]


SPELLINGS = {
    "call parse_http_header first": ["header", "parse_http_header", "parseHttpHeader", "PARSE"],
    "getUserName may be null": ["user name", "getusername", "get_user_name", "GetUserName"],
    "XMLHttpRequest leaks": ["xml", "request", "xmlhttprequest"],
    "base64Encode pads": ["encode", "base64"],
    "we run postgresql": ["PostgreSQL"],
    "the APIs differ": ["api"],
    "see lib/billing/tax-rates.yaml": ["billing", "tax-rates.yaml", "lib\\billing", "rates"],
    "override __init__ there": ["init", "__init__"],
    "Le café est fermé": ["cafe", "CAFÉ", "cafe\u0301", "ferme"],
    "resume the upload": ["résumé"],
    "Straße in Łódź, Tromsø": ["strasse", "lodz", "TROMSO"],
    "Ошибка сети": ["ОШИБКА"],
    "“quoted”—dashed": ["quoted", "dashed"],
    "数据库连接池必须有上限": ["池", "连接", "数据库", "连接池的上限是多少"],
    "Redisのキャッシュを消す": ["redis", "キャッシュ", "ｷｬｯｼｭ", "消"],
    "데이터베이스를 백업한다": ["백업", "데이터베이스"],
    "ฐานข้อมูลล่ม": ["ข้อมูล"],
    "कैश खाली है": ["खाली"],
    "shipped🚀today": ["🚀", "today"],
    "one retry per query": ["retries", "queries"],
    "use x->y and a && b": ["->", "&&"],
}


@pytest.mark.parametrize("text", SPELLINGS)
def test_a_text_is_found_by_other_spellings_of_its_words(node, text):
    teach(node, *SPELLINGS)
    for query in SPELLINGS[text]:
        assert found(node, query)[:1] == [text], query


def test_two_cjk_characters_must_stand_together(node):
    teach(node, "数据", "据说有数个")
    assert found(node, "数据") == ["数据"]


@pytest.mark.parametrize(
    "query",
    ['"', "*", "^", "(", "NOT", "AND", "OR", "NEAR(x y)", "words:z", "-w", "q*", "{k}", "%", "_"],
)
def test_fts_syntax_is_text(node, query):
    teach(node, f"has {query} inside", "quite plain")
    assert found(node, query) == [f"has {query} inside"]


def test_punctuation_as_typed_ranks_first(node):
    texts = ["built with C++ here", "built with C# here", "built with C", "built C with"]
    teach(node, *texts)
    assert [found(node, query)[0] for query in ("C++", "c#", "with c")] == texts[:3]


def test_any_text_can_be_written_and_then_finds_itself(node):
    @settings(max_examples=60)
    @given(st.text(st.characters(exclude_categories=["Cs"]), max_size=12).map(str.split))
    def check(words):
        text = " ".join(["x", *words])
        node.memory.learn(text, subject="s")
        assert text in found(node, text, limit=1000)
        for word in words:
            node.memory.search(word)

    check()


def test_texts_with_all_words_come_before_those_with_some(node):
    long = "the token " + "and more " * 40 + "expires"
    teach(node, long, "token token", "expires", "what is it that we do when")
    assert found(node, "When do the tokens expire?")[0] == long
    assert set(found(node, "When do the tokens expire?")[1:]) == {"token token", "expires"}


def test_rare_words_repeated_words_and_short_texts_count_for_more(node):
    teach(node, "rare one", *(f"common {number}" for number in range(5)))
    assert found(node, "common rare")[0] == "rare one"
    teach(node, "lock lock held", "lock is held", "lock " + "held " * 30 + "long")
    assert [text[:7] for text in found(node, "lock")] == ["lock lo", "lock is", "lock he"]


def test_the_rarest_words_pick_the_candidates_when_others_are_everywhere(node, monkeypatch):
    monkeypatch.setattr(matches, "_MAX_POSTINGS", 5)
    teach(node, "rare alone", "rare common", *(f"common {number}" for number in range(9)))
    assert found(node, "common rare absent") == ["rare common", "rare alone"]


@pytest.mark.usefixtures("years_later")
def test_repeats_are_one_hit_and_bury_nothing(node):
    repeats = [failed(f"{n}.py", at=day(n), error="timeout") for n in range(100, 700)]
    node.memory.ingest([*repeats, learning("a timeout means that the proxy is down again")])
    first, second = node.memory.search("timeout")
    assert (first.to_json()["at"][:10], second.kind) == (f"{day(699):%F}", "note")


def test_file_names_leave_room_for_texts(node):
    node.memory.ingest([commit(*(f"auth/{number}.py" for number in range(30)))])
    assert len(found(node, "auth")) == 10
    teach(node, *(f"auth has a good many rules, and this is number {n}" for n in range(30)))
    assert [hit.kind for hit in node.memory.search("auth")].count("name") == 3


def test_faded_knowledge_is_found(node):
    node.memory.ingest([learning("ancient lore", at=day(-5000))])
    assert node.memory.context("a.py").relationships == ()
    assert found(node, "lore") == ["ancient lore"]


@pytest.mark.parametrize("private", [False, True])
def test_a_forgotten_note_is_not_found_until_it_is_learned_again(node, private):
    note = node.memory.learn("wrong lore", subject="a.py", private=private)
    node.memory.learn("right lore", subject="a.py")
    node.memory.forget(note)
    assert found(node, "lore") == ["right lore"]
    again = node.memory.learn("wrong lore", subject="a.py", private=private)
    assert node.memory.search("wrong")[0].id == again


def test_forgetting_a_file_hides_its_name_and_what_was_only_about_it(node):
    node.memory.ingest(
        [
            learning("lore", subject="other/kept.py"),
            learning("lore", subject="old.py", at=day(1)),
            commit("old.py", "x.py", "y.py", message="wide lore"),
            commit("old.py", message="narrow lore"),
        ]
    )
    node.memory.forget("old.py")
    assert found(node, "old") == []
    hits = {(hit.text, hit.subject) for hit in node.memory.search("lore")}
    assert hits == {("lore", "other/kept.py"), ("wide lore", "x.py")}


def test_forgetting_a_renamed_file_hides_what_was_known_under_its_old_name(node):
    move = {"message": "move", "files": ["new.py"], "renames": [["old.py", "new.py"]]}
    node.memory.ingest([learning("lore", "old.py"), occurrence("vcs.commit", day(1), **move)])
    assert set(found(node, "old")) == {"lore", "old.py"}
    node.memory.forget("new.py")
    assert found(node, "old") == []


def test_a_hit_is_one_safe_line(node):
    note = node.memory.learn('say "hi"\n\x1b[2Jthen\u202e', subject="a.py", private=True)
    (hit,) = node.memory.search("say")
    assert isinstance(hit, Hit)
    assert str(hit) == (
        f'“say "hi" \\x1b[2Jthen\\u202e” (note on a.py; a, just now, {note[:12]}, private)'
    )


def test_the_line_of_a_long_text_shows_the_match(node):
    text = "before " * 500 + "needle" + " after" * 500
    teach(node, text)
    (hit,) = node.memory.search("needle")
    assert "before needle after" in str(hit)
    assert len(str(hit)) < 400
    assert hit.to_json()["text"] == text


@pytest.mark.parametrize(
    ("query", "limit", "cause"),
    [(" ", 1, "empty"), (None, 1, "null"), ("x" * 10_001, 1, "10,000"), ("x", -1, "limit")],
    ids=["empty", "no text", "long", "limit"],
)
def test_a_bad_query_is_refused_with_its_cause(node, query, limit, cause):
    with pytest.raises(InputError, match=cause):
        node.memory.search(query, limit=limit)


def test_the_command_lists_hits_as_lines_or_json(node, cli):
    teach(node, "never use --force here", "force of habit", "unrelated")
    search = ("--dir", node.path, "search")
    lines = cli(*search, "use", "force").stdout.splitlines()
    assert lines == [str(hit) for hit in node.memory.search("use force")]
    assert len(lines) == 2
    (hit,) = json.loads(cli(*search, "--json", "--limit", 1, "--", "--force").stdout)
    assert (hit["text"], hit["author"]) == ("never use --force here", "a")
    nothing = cli(*search, "absent\udcff")
    assert (nothing.exit_code, nothing.stdout) == (0, "")
    assert "Nothing matches" in nothing.stderr
    assert cli(*search, "absent", "--json").stdout == "[]\n"
    assert cli(*search).exit_code == cli(*search, "x", "--model", ".").exit_code == 2


def test_a_folder_without_the_model_is_refused_and_changes_nothing(node, cli):
    teach(node, "lore")
    result = cli("--dir", node.path, "search", "--semantic", "on", "--model", ".")
    assert result.exit_code == 1
    assert "tokenizer.json is missing" in result.stderr
    assert found(node, "lore") == ["lore"]


@pytest.mark.parametrize(
    "word", ["Authentication", "deployment", "universities", "getUserName", "Überweisung", "Ошибка"]
)
def test_a_word_is_found_by_each_of_its_starts(node, word):
    teach(node, f"{word} fails", "quite plain")
    for end in range(3, len(word)):
        for query in (word[:end], f"{word[:end]}*", f"{word[:end]}* fails in more ways today"):
            assert found(node, query) == [f"{word} fails"], query
    assert found(node, f"{word[:2]}*") == [f"{word} fails"]


def test_whole_words_come_before_starts_and_those_before_partial_matches(node):
    whole = "the auth " + "and more " * 20 + "cookie"
    teach(node, whole, "authentication cookie", "cookie", "oauth", "conf")
    assert found(node, "auth cookie") == [whole, "authentication cookie", "cookie"]
    assert found(node, "config") == found(node, "au") == []


def test_a_clear_lead_in_meaning_or_in_words_outweighs_a_narrow_one_in_the_other():
    assert bm25.fused({"a": 5.0, "b": 4.9}, {"b": 0.8, "a": 0.3}, 10) == ["b", "a"]
    assert bm25.fused({"a": 5.0, "b": 0.5}, {"b": 0.51, "a": 0.5}, 10) == ["a", "b"]
