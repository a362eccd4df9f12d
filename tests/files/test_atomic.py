import errno
import os

import pytest

from phjax.files._atomic import replacing


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize("before", [{}, {"out": "old"}])
def test_a_failed_write_leaves_the_folder_as_it_was(tmp_path, fault, before):
    for name, text in before.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(type(fault)), replacing(tmp_path / "out") as file:
        file.write(b"half")
        raise fault
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


def test_links_and_modes_are_kept(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    with replacing(link) as file:
        file.write(b"new")
    assert link.is_symlink() and target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o640


def test_a_named_pipe_is_written_to_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with replacing(pipe) as file:
        file.write(b"1.5")
    assert os.read(reader, 10) == b"1.5" and pipe.is_fifo()
    os.close(reader)


def test_errors_name_the_output_not_the_scratch_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent/out"), replacing(tmp_path / "absent/out"):
        pass
