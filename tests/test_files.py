import os
import stat

import pytest

from meshnode.base.files import write_atomically


@pytest.fixture
def path(tmp_path):
    (tmp_path / "folder").mkdir()
    return tmp_path / "folder" / "file"


def write(path, content, *arguments, **options):
    with write_atomically(path, *arguments, **options) as file:
        file.write(content)


def test_the_old_content_stays_until_the_new_is_whole_and_private(path):
    path.write_bytes(b"old")
    with write_atomically(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", 0o600)
    assert list(path.parent.iterdir()) == [path]


def test_an_error_leaves_the_old_file_and_no_draft(path):
    path.write_bytes(b"old")
    with pytest.raises(TypeError):
        write(path, "not bytes")
    assert (path.read_bytes(), list(path.parent.iterdir())) == (b"old", [path])


def test_permissions_are_copied_only_once_the_draft_is_whole(path):
    path.touch()
    path.chmod(0o775)
    with write_atomically(path, path.stat()) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
    assert stat.S_IMODE(path.stat().st_mode) == 0o775


def test_a_link_is_replaced_and_its_target_left_alone(path, tmp_path):
    (target := tmp_path / "target").write_bytes(b"theirs")
    path.symlink_to(target)
    write(path, b"ours")
    assert (path.is_symlink(), path.read_bytes()) == (False, b"ours")
    assert target.read_bytes() == b"theirs"


def test_of_two_writers_that_may_not_overwrite_the_first_to_finish_wins(path):
    with pytest.raises(FileExistsError), write_atomically(path, overwrite=False):
        write(path, b"first", overwrite=False)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (b"first", [path])


def test_a_durable_file_reaches_the_disk_before_it_appears(path, monkeypatch):
    flushed = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: flushed.append((os.fstat(fd).st_size, path.exists()))
    )
    write(path, b"12345")
    write(path, b"123", durable=False)
    assert flushed == [(5, False)]


def test_a_name_of_the_greatest_length_can_be_written(path):
    write(longest := path.with_name("n" * 255), b"content")
    assert longest.read_bytes() == b"content"
