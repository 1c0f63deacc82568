import os
import stat
import subprocess
import sys
import threading

import pytest

from koopjax import _files
from koopjax._files import atomic_write

pytestmark = pytest.mark.quick
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def write(path, content=b"new"):
    with atomic_write(path) as file:
        file.write(content)


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "result.csv"
    path.write_bytes(b"old")
    return path


def test_the_file_changes_only_at_the_end(old):
    with atomic_write(old) as file:
        file.write(b"new")
        file.flush()
        assert old.read_bytes() == b"old"
    assert old.read_bytes() == b"new"
    assert list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("name", ["result.csv", "fresh.csv"])
def test_a_failure_leaves_the_folder_as_it_was(old, error, name):
    with pytest.raises(error), atomic_write(old.parent / name) as file:
        file.write(b"half")
        raise error
    assert old.read_bytes() == b"old"
    assert list(old.parent.iterdir()) == [old]


@posix
def test_permissions_are_the_old_file_s_or_the_usual_ones(old):
    old.chmod(0o640)
    write(old)
    assert stat.S_IMODE(old.stat().st_mode) == 0o640
    ours, plain = old.with_name("ours"), old.with_name("plain")
    write(ours)
    plain.write_bytes(b"")
    assert ours.stat().st_mode == plain.stat().st_mode


def test_a_read_only_file_is_not_replaced(old, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # The superuser may write to any file.
    with pytest.raises(PermissionError):
        write(old)
    assert old.read_bytes() == b"old"


@posix
@pytest.mark.parametrize("name", ["result.csv", "not-yet.csv"])
def test_a_link_stays_a_link(old, name):
    link = old.with_name("link")
    link.symlink_to(name)
    write(link)
    assert link.is_symlink()
    assert old.with_name(name).read_bytes() == b"new"


@pytest.mark.parametrize("name", ["missing/out.csv", "missing/", "."])
def test_errors_name_the_path_that_was_given(tmp_path, name):
    path = f"{tmp_path}/{name}"
    with pytest.raises(OSError) as caught:
        write(path)
    assert caught.value.filename == path
    assert not list(tmp_path.iterdir())


@posix
def test_a_pipe_is_written_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    write(pipe)
    assert pipe.is_fifo()
    reader.join()
    assert received == [b"new"]


@posix
def test_standard_output_keeps_appending(old):
    code = (
        f"import runpy; module = runpy.run_path({_files.__file__!r})\n"
        "with module['atomic_write']('/dev/stdout') as file: file.write(b' and new')"
    )
    with old.open("ab") as out:
        subprocess.run([sys.executable, "-c", code], stdout=out, check=True)
    assert old.read_bytes() == b"old and new"
