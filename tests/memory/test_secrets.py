"""The fake secrets are put together here, so that no scanner takes this file for a leak."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meshnode import EphemeralNode
from meshnode.base.secrets import mask
from meshnode.log.events import encode_payload, new_event
from tests.memory.projects import commit_change, report, start_project
from tests.memory.samples import failed, learning, occurrence, weights
from tests.support.nodes import exchange

BODY = "Zq7x" * 20
TOKEN = "ghp" + "_" + BODY[:36]
BEGIN, END = (f"-----{word} RSA PRIVATE" + " KEY-----" for word in ("BEGIN", "END"))
PREFIXES = (
    "ghp_ ghs_ github_pat_ glpat- AIza ya29. GOCSPX- xoxb-1 xapp-1 sk- sk-ant-api03- sk-proj-"
    " sk_live_ rk_test_ whsec_ npm_ hf_ pypi-Ag meshnode1_"
)
SECRETS = [
    *((prefix + BODY, "[masked token]") for prefix in PREFIXES.split()),
    ("AKIA" + BODY[:16].upper(), "[masked token]"),
    (f"SG.{BODY[:22]}.{BODY[:43]}", "[masked token]"),
    (f"eyJ{BODY}.eyJ{BODY}.{BODY}", "[masked token]"),
    (f"aws_secret_access_key = {BODY[:40]}", "aws_secret_access_key = [masked token]"),
    (f"Authorization: Bearer {BODY}", "Authorization: Bearer [masked token]"),
    (f"AccountKey={BODY}==", "AccountKey=[masked token]"),
    (f"hooks.slack.com/services/T1/B2/{BODY}", "hooks.slack.com/services/[masked token]"),
    ("AGE-SECRET-KEY-1" + BODY.upper(), "[masked key]"),
    (f"{BEGIN}\n{BODY}\n{BODY}==\n{END}", "[masked key]"),
    (f"{BEGIN}\\n{BODY}\\n{END}", "[masked key]"),
    ("postgres://app:" + "p@ss:w#rd@db:5432/x", "postgres://app:[masked password]@db:5432/x"),
    ("redis://:" + "1234@cache", "redis://:[masked password]@cache"),
    (f"https://x:{TOKEN}@git.example", "https://x:[masked password]@git.example"),
    ("<private>a\nb</private>", "[masked private]"),
    (f"<PRIVATE>a<private>{TOKEN}</private>c</Private>", "[masked private]"),
]


@pytest.mark.parametrize(("secret", "masked"), SECRETS, ids=range(len(SECRETS)))
def test_a_secret_is_masked_and_its_surroundings_stay(node, secret, masked):
    assert mask(f"é '{secret}', then") == (f"é '{masked}', then", 1)
    assert node.memory.ingest(learning(secret)).masked == 1


@pytest.mark.parametrize("start", ["<private>", f"{BEGIN}\n"], ids=len)
def test_a_secret_that_is_cut_short_is_masked_to_the_end(start):
    text, count = mask(f"See {start}{BODY}\nmore")
    assert (text in ("See [masked private]", "See [masked key]"), count) == (True, 1)


@pytest.mark.parametrize(
    "text",
    [
        "c6b3d760cec04ca2406f5b11d80111d74ae32e3d 0b0f6f0e-51d4-4a0b-9a55-3c1f3a7e9d21",
        f"sha512-{BODY}== task-{'a1' * 20} sk-learn-is-not-the-name-of-the-package",
        "http://localhost:8080/a@b ssh://git@host:22/x http://host:80?mail=a@b.example",
        '{"url":"http://host:80","mail":"a@b.example"} http://[::1]:80',
        "db://u:${PASSWORD}@h db://{user}:{password}@h db://u:$PW@h db://%s:%s@h db://u:***@h",
        "password = os.environ['TOKEN']; npm_config_cache; hf_hub_download; private int x;",
        f"if line.startswith('{BEGIN}'): return",
        "Authorization: Bearer YOUR_ACCESS_TOKEN_HERE",
    ],
    ids=len,
)
def test_hashes_and_code_are_left_alone(text):
    assert mask(text) == (text, 0)


@given(st.lists(st.sampled_from([s for s, _ in SECRETS] + ["a", "</private>", ":", "@"])))
def test_no_secret_survives_its_neighbours_and_masking_again_changes_nothing(parts):
    once, _ = mask(" ".join(parts))
    assert BODY[:8] not in once
    assert mask(once) == (once, 0)


@pytest.mark.parametrize(
    "piece", ["eyJ-", "eyJaaaaaaaa.", "ab://a:", "ab:/a:{", "a:", BEGIN, "<private>", "sk-", "SG."]
)
def test_a_megabyte_of_near_misses_is_taken(piece):
    """A pattern that took quadratic time would need hours."""
    text = f"{TOKEN} ab://" + piece * ((1 << 20) // len(piece))
    assert mask(text)[0].startswith("[masked token]")


def stored(node):
    return b"".join(path.read_bytes() for path in node.path.glob("log.db*"))


def test_no_field_of_any_occurrence_reaches_the_disk(node):
    result = node.memory.ingest(
        [
            failed(f"keys/{TOKEN}", error=TOKEN, extra={"deep": [{TOKEN: (TOKEN, 1)}]}),
            failed(f"ftp://me:{BODY}@host/file"),
            learning("x", subject=TOKEN, target=TOKEN) | {"private": True},
            occurrence("agent.tool_error", tool=TOKEN, error=TOKEN, files=["a.py"]),
        ]
    )
    node.memory.learn(f"Use {TOKEN}", subject="a.py", private=True)
    node.memory.decide(f"Use {TOKEN}", subject="a.py")
    assert (result.added, result.masked) == (4, 9)
    assert b"Use [masked token]" in stored(node)
    assert BODY[:8].encode() not in stored(node)


def test_commits_and_reports_are_masked_before_they_are_cut(node):
    start_project()
    commit_change(f"{TOKEN}.py", message=f"{'x' * 980} {TOKEN}")
    node.memory.import_git()
    name = f"test[{TOKEN}]"
    assert node.memory.ingest_bytes(report([name], error=f"{'x' * 210} {TOKEN}")).masked == 2
    assert node.memory.ingest_bytes(report(passed=[name])).added == 1
    node.memory.record_run("deploy", passed=False, output=f"{BEGIN}\n" + f"{BODY}\n" * 30 + END)
    assert b"[masked key]" in stored(node)
    assert BODY[:8].encode() not in stored(node)


def test_a_job_masks_before_it_sends(node, serve):
    token = node.network.invite(addresses=[str(serve(node).address)], ephemeral=True)
    with EphemeralNode(token) as job:
        job.memory.learn(f"Join with {token}", subject="a.py")
    assert list(weights(node)) == ["Join with [masked token]"]


def test_a_peer_s_payload_is_taken_as_it_is(new_mesh, clock):
    a, b = new_mesh("a", "b")
    payload = encode_payload({"subject": "a.py", "text": TOKEN})
    a._log.append([new_event("context.learning", clock(), payload)])
    exchange(a, b)
    assert list(weights(b)) == [TOKEN]


def test_the_command_line_says_what_it_masked(cli):
    cli("init")
    Path("notes.json").write_text(json.dumps(learning(f"{TOKEN} {TOKEN}")))
    assert cli("ingest", "notes.json").stderr == "Masked 2 secrets before storing.\n"
    advice = cli("learn", TOKEN, "--subject=a.py").stderr
    assert advice.startswith("Masked 1 secret before storing.\n")
    assert TOKEN not in advice
    assert "Masked" not in cli("decide", "Plain", "--subject=a.py").stderr
