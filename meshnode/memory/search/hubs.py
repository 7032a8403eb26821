"""Knows the hub files, which change with work of any kind and so say nothing about a task."""

import re

_PROSE = "changes|change_?log|history|news|release[-_]?notes|releases|readme|authors|contributors"
_MANIFESTS = (
    r"package\.json|jsr\.json|deno\.jsonc?|composer\.json|pyproject\.toml|setup\.(?:py|cfg)"
    r"|cargo\.toml|go\.(?:mod|sum)|gemfile|pom\.xml|build\.gradle(?:\.kts)?|requirements[\w-]*\.txt"
)
_LOCKS = r".+\.lockb?|.+-lock\.(?:json|yaml)"
_HUB = rf"(?:{_PROSE})(?:\.(?:md|rst|txt|adoc))?|{_MANIFESTS}|{_LOCKS}"


def is_hub(path: str) -> bool:
    """Whether a file is a changelog, a readme, a package's manifest or a lock file, by its name."""
    return bool(re.fullmatch(_HUB, path.rpartition("/")[2].lower()))
