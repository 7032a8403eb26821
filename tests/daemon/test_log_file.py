import logging
import re

import pytest

from meshnode.daemon import service
from meshnode.local.folder import Folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(logging, "raiseExceptions", True)  # so that it is put back
    yield Folder(tmp_path)
    service.logger.setLevel(logging.NOTSET)


def test_the_log_stays_bounded_and_private_as_it_rotates(folder):
    with service._logging(folder, to_stderr=False):
        for number in range(400):
            service.logger.info("%s line %d", "x" * 10_000, number)
    files = sorted(folder.path.glob("daemon.log*"))
    assert [file.name for file in files] == ["daemon.log", "daemon.log.1"]
    assert all(file.stat().st_size <= service.LOG_FILE_BYTES for file in files)
    assert [file.stat().st_mode & 0o777 for file in files] == [0o600, 0o600]
    assert files[0].read_text().endswith("line 399\n")


def test_a_peers_text_cannot_forge_a_line_or_drive_a_terminal(folder):
    with service._logging(folder, to_stderr=False):
        service.logger.warning("%s: closed", "a\nstopped\x1b[2J")
    pattern = r"[\d-]{10} [\d:]{8}  warning: a stopped\\x1b\[2J: closed\n"
    assert re.fullmatch(pattern, folder.daemon_log.read_text())


def test_what_ends_a_detached_daemon_is_in_its_log(folder):
    with pytest.raises(KeyError), service._logging(folder, to_stderr=False):
        raise KeyError("boom")
    assert "error: stopped: 'boom'\nTraceback" in folder.daemon_log.read_text()
