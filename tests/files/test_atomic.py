"""A file is written whole or not at all."""

import pytest

from jaxsrf._base.atomic import atomic_path


def write(path, text, interrupt=False):
    with atomic_path(path) as temporary:
        assert temporary.suffix == path.suffix
        temporary.write_text(text)
        if interrupt:
            raise KeyboardInterrupt


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    write(path, "old")
    with pytest.raises(KeyboardInterrupt):
        write(path, "ne", interrupt=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_replaced_file_keeps_its_links_and_permissions(tmp_path):
    path, link = tmp_path / "out.csv", tmp_path / "link.csv"
    path.touch(0o600)
    link.symlink_to(path)
    write(link, "new")
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(OSError, match="is a folder"):
        write(tmp_path, "text")


def test_a_failed_write_names_the_file(tmp_path):
    full = OSError(28, "No space left on device")
    with (
        pytest.raises(OSError, match=r"No space left.*results\.csv"),
        atomic_path(tmp_path / "results.csv"),
    ):
        raise full
