import gzip
import json

import pytest

from meshnode.base import encodings, times
from meshnode.base.dates import parse_time
from meshnode.errors import InputError
from meshnode.memory import Ingested
from tests.memory.samples import START, failed, learning, weights

OCCURRENCES = [learning("Grüße\u2028日本語"), failed()]
LINES = "".join(json.dumps(each, ensure_ascii=False) + "\n" for each in OCCURRENCES)


@pytest.mark.parametrize(
    "content",
    [
        *(LINES.encode(f"utf-{form}") for form in ("8", "8-sig", "16", "32")),
        *(LINES.encode(f"utf-{form}") for form in ("16-le", "16-be", "32-le", "32-be")),
        *(LINES.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n \n", "\n\ufeff")),
        gzip.compress(LINES.encode("utf-16"), mtime=0),
        json.dumps(OCCURRENCES).encode(),
        f"```json\n{LINES}```\n".encode(),
        LINES.replace("}}\n", '},} // a " too\n# more\n').encode(),
        json.dumps(OCCURRENCES, indent=2).replace("}\n", "}, /* a\nb */\n").encode(),
        json.dumps(OCCURRENCES, indent=2).encode(),
        "\n".join(json.dumps(each, indent=2) for each in OCCURRENCES).encode(),
    ],
    ids=len,
)
def test_a_file_means_the_same_however_it_was_saved(node, content):
    assert node.memory.ingest_bytes(content) == Ingested(added=2, duplicates=0)
    assert node.memory.ingest(OCCURRENCES) == Ingested(added=0, duplicates=2)


@pytest.mark.parametrize("content", [b"", b" \n", b"[]"])
def test_an_empty_input_adds_nothing(node, content):
    result = node.memory.ingest_bytes(content)
    assert (result.added, result.duplicates) == (0, 0)
    assert bool(result.notices) == (not content.strip())


@pytest.mark.parametrize(
    ("tail", "message"),
    [
        (b'\n{"type": "vcs.commit", "data": {"message": ""}}', "line 4: data.files is missing"),
        (b'{"type": "vcs.commit"\n{}', "line 3: not valid JSON"),
        (b"[\n7]", "line 4, index 0: expected an object"),
        (b"/* never closed\n{}", "line 3: not valid JSON"),
        (b"[", "line 3: the array has no closing"),
        (b'{"text": "caf\xe9"}', "line 3: byte 0xe9 is not valid UTF-8"),
        (b"[" * 100_000, "line 3: .* nested"),
        (b"9" * 5000, "line 3: a number has too many digits"),
    ],
    ids=lambda value: len(value),
)
def test_a_bad_line_is_named_and_nothing_is_stored(node, tail, message):
    with pytest.raises(InputError, match=f"^{message}"):
        node.memory.ingest_bytes(LINES.encode() + tail)
    assert node.memory.count() == 0


def test_what_looks_like_a_comment_stays_in_a_text_and_a_number_may_be_quoted(node):
    text = 'a // b /* c */ # "d",] \\'
    node.memory.ingest_bytes(f"// notes\n{json.dumps(learning(text, confidence='0.5'))}".encode())
    assert weights(node, at=START) == {text: 0.5}


def test_gzip_is_not_unpacked_past_the_limit(monkeypatch):
    monkeypatch.setattr(encodings, "MAX_INPUT_BYTES", 1 << 20)
    with pytest.raises(InputError, match="larger than 1 MiB"):
        encodings.decode_text(gzip.compress(b" " * (8 << 20)))


def test_cut_gzip_is_refused():
    with pytest.raises(InputError, match="cut short"):
        encodings.decode_text(gzip.compress(LINES.encode())[:-9])


@pytest.mark.parametrize(
    "spelling",
    [
        "2026-03-21T14:30:00Z",
        "2026-03-21t14:30:00z",
        "2026-03-21 14:30",
        "2026-03-21 14:30:00 UTC",
        "2026-03-21 15:30:00 +0100",
        "20260321T143000Z",
        "2026/3/21 2:30 PM",
        "21.03.2026 14:30",
        "3/21/2026 14:30:00",
        "March 21st, 2026 at 2:30 p.m.",
        "Sat, 21 Mar 2026 14:30:00 GMT",
        "Sat Mar 21 09:30:00 2026 -0500",
        "Sat Mar 21 14:30:00 UTC 2026",
        1774103400,
        "1774103400",
        1774103400000,
    ],
)
def test_every_unambiguous_spelling_of_a_time_is_read(spelling):
    assert times.format_time(parse_time(spelling)) == "2026-03-21T14:30:00Z"


@pytest.mark.parametrize(
    "spelling",
    [
        *("01/02/2026", "21/03/26", "2026-02-30", "2026-03-21 14:30 CST", "202603211430", ""),
        *("0001-01-01T00:00:00+05:00", 46102, True, float("inf"), []),
    ],
)
def test_a_time_with_no_single_meaning_is_refused(spelling):
    with pytest.raises(InputError, match="write 2026-03-01T09:30:00Z"):
        parse_time(spelling)
