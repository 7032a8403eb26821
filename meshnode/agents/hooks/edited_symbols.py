"""Which symbols an edit has touched, going by the text that the tool was told to replace."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from meshnode.agents.hooks.dialects import Call, list_of, text_of
from meshnode.agents.hooks.routes import PATCH_FIELDS, PATH_FIELDS

if TYPE_CHECKING:
    from meshnode.code.tree import WorkTree

_MAX_REPLACEMENTS = 20


def edited_symbols(call: Call, tree: "WorkTree", file: str) -> list[str]:
    """Returns the innermost symbols around the changed lines of a file, as it is now.

    It leaves out a change that it cannot place for certain, such as a new file or `sed -i`.
    """
    replacements = [*_of_fields(call, file), *_of_patch(call, file)][:_MAX_REPLACEMENTS]
    if not replacements:
        return []
    text = (tree.read(file) or b"").decode(errors="replace").replace("\r\n", "\n")
    lines = {line for old, new in replacements for line in _changed_lines(text, old, new)}
    if not (outline := lines and tree.outline(file)):
        return []
    names = []
    for line in sorted(lines):
        around = [each for each in outline.symbols if each.first_line <= line <= each.last_line]
        if around:
            names.append(min(around, key=lambda each: each.last_line - each.first_line).name)
    return list(dict.fromkeys(names))


def _changed_lines(text: str, old: str, new: str) -> list[int]:
    """Returns the numbers of the lines in which `new` differs from `old`, if `text` has it once."""
    old, new = old.replace("\r\n", "\n"), new.replace("\r\n", "\n")
    if not new.strip() or text.count(new) != 1:
        return []
    first = text.count("\n", 0, text.index(new)) + 1
    before, after = old.splitlines(), new.splitlines()
    kept = set(before)
    if added := [n for n, line in enumerate(after, first) if line.strip() and line not in kept]:
        return added
    # Lines were only removed. The one above them counts, unless it is blank or there is none.
    above = next((n for n, line in enumerate(after) if before[n : n + 1] != [line]), len(after)) - 1
    return [first + above] if above >= 0 and after[above].strip() else []


def _of_fields(call: Call, file: str) -> Iterator[tuple[str, str]]:
    """Yields the old and the new text of each replacement that the call has as fields."""
    for fields in (call.arguments, *list_of(call.arguments, "edits", "replacements")):
        old = isinstance(fields, dict) and text_of(fields, "old_string", "oldString")
        if old and _may_be(text_of(fields, *PATH_FIELDS) or file, file):
            yield old, text_of(fields, "new_string", "newString")


def _of_patch(call: Call, file: str) -> Iterator[tuple[str, str]]:
    """Yields the old and the new text of each hunk that a patch has for the file."""
    if not (patch := text_of(call.arguments, *PATCH_FIELDS, "cmd")):
        return
    from meshnode.agents.hooks.programs import PATCHED

    _, *parts = re.split(PATCHED, patch)
    for name, body in zip(parts[::2], parts[1::2], strict=True):
        for hunk in re.split(r"(?m)^@@.*\n", body) if _may_be(name.strip(), file) else ():
            lines = [each for each in hunk.split("\n") if not each.startswith(("--- ", "*** "))]
            old = "\n".join(each[1:] for each in lines if each[:1] in " -").strip("\n")
            new = "\n".join(each[1:] for each in lines if each[:1] in " +").strip("\n")
            if old:
                yield old, new


def _may_be(path: str, file: str) -> bool:
    """Whether a path, which starts at any folder, can be that of the file."""
    path = "/" + path.lstrip("./")
    file = "/" + file.lstrip("./")
    return path.endswith(file) or file.endswith(path)
