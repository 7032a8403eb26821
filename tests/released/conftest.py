import pytest

from tests.released.versions import unpack_release


@pytest.fixture
def release(tmp_path):
    return unpack_release(tmp_path / "release")
