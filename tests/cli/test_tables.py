import click
import pytest

from meshnode.cli.console import shorten, table

FAMILY = "👨\u200d👩\u200d👧"
ACCENTED = "e\u0301"
# Each of these takes four cells.
WORDS = ["abcd", "漢字", "한글", "ｶﾀｶﾅ", "🎉🎉", FAMILY * 2, "❤\ufe0fok", "👍🏽ok", ACCENTED * 4]


@pytest.mark.parametrize("word", WORDS)
def test_a_column_is_as_wide_as_its_text_is_on_a_terminal(word):
    assert table([(word, "x"), ("a", "y")]) == f"{word}  x\na     y"
    assert table([(word, "x"), ("abcdef", "y")]) == f"{word}    x\nabcdef  y"


def test_headings_and_colours_take_no_room():
    text = table([("失敗", "x"), ("ok", "y")], ("A", "B"), {"失敗": "red"})
    assert click.style("失敗", fg="red") in text
    assert click.unstyle(text) == "A     B\n失敗  x\nok    y"


@pytest.mark.parametrize(
    ("text", "short"),
    [
        ("abcdefgh", "abcdefgh"),
        ("abcdefghi", "abcde..."),
        ("漢字漢字", "漢字漢字"),
        ("漢字漢字漢", "漢字..."),
        (FAMILY * 4, FAMILY * 4),
        (FAMILY * 5, FAMILY * 2 + "..."),
        (ACCENTED * 8, ACCENTED * 8),
        (ACCENTED * 9, ACCENTED * 5 + "..."),
    ],
)
def test_text_is_cut_by_width_and_between_whole_characters(text, short):
    assert shorten(text, 8) == short


def test_a_flood_of_combining_marks_is_cut_too():
    assert len(shorten("e" + "\u0301" * 100_000, 8)) <= 64


def test_commands_align_wide_names_and_cut_wide_notes(cli, new_mesh):
    a, _ = new_mesh("山田太郎", "bob")
    a.memory.learn("漢" * 80, subject="x.py")
    lines = cli("--dir", a.path, "members").stdout.splitlines()
    starts = ("NAME      ROLE", "山田太郎  admin", "bob       member")
    assert all(line.startswith(start) for line, start in zip(lines, starts, strict=True))
    assert cli("--dir", a.path, "log", "-n", 1).stdout.endswith(f"x.py: {'漢' * 45}...\n")
