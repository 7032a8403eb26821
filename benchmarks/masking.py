"""Shows what masking takes out of repositories' full commit messages, for a person to judge.

    python -m benchmarks.masking REPOSITORY...

A public history holds next to no secrets, so nearly every line shown is a false positive.
"""

import sys
from pathlib import Path

from meshnode.base import git
from meshnode.base.secrets import mask
from meshnode.base.text import one_line


def messages(repository: Path) -> list[str]:
    """The whole message of each commit that HEAD reaches."""
    return [each for each in git.run(repository, "log", "-z", "--format=%B").split("\0") if each]


def main(repositories: list[str]) -> None:
    for repository in repositories:
        texts = messages(Path(repository))
        changed = [(text, masked) for text in texts if (masked := mask(text)[0]) != text]
        lines = sum(len(text.splitlines()) for text in texts)
        print(f"{repository}: {len(changed)} of {len(texts):,} messages masked ({lines:,} lines)")
        for text, masked in changed:
            kept = set(masked.splitlines())
            for line in text.splitlines():
                if line not in kept:
                    print(f"    {one_line(line)}")


if __name__ == "__main__":
    main(sys.argv[1:])
