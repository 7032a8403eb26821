import pytest

from tests.code.clones import FILES, Clone


@pytest.fixture
def ann(tmp_path):
    """A clone on main, level with its remote."""
    Clone(tmp_path).git("init", "--bare", "-b", "main", "origin")
    clone = Clone.of(tmp_path / "origin", tmp_path / "ann")
    clone.git("symbolic-ref", "HEAD", "refs/heads/main")
    for file, text in FILES.items():
        clone.write(file, text)
    clone.commit()
    clone.git("push", "-u", "origin", "main")
    return clone


@pytest.fixture
def bob(ann, tmp_path):
    """A second clone."""
    return Clone.of(tmp_path / "origin", tmp_path / "bob")
