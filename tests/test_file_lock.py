import errno
import os
import runpy
import sys
from types import SimpleNamespace

import pytest

import rtctl
from rtctl import file_lock
from rtctl.errors import InputError
from rtctl.logs.writer import create_log_file
from tests.support import SAMPLES


def test_nothing_replaces_a_log_until_it_is_closed(cli, tmp_path):
    with create_log_file(tmp_path / "live.mcap") as file:
        file.write(b"so far")
        for line in ("run ecp210 --fast", f"export '{SAMPLES / 'run-v1.mcap'}'"):
            assert "still being written" in " ".join(cli(f"{line} -o live.mcap --overwrite", status=2).err.split())
        with pytest.raises(InputError, match="still being written"):
            create_log_file(tmp_path / "live.mcap", overwrite=True)
        assert (tmp_path / "live.mcap").read_bytes() == b"so far"
    cli("run ecp210 --fast -o live.mcap --overwrite")
    assert len(rtctl.read_log("live.mcap")) == 300


def test_two_runs_may_both_log_to_the_null_device():
    with create_log_file(os.devnull, overwrite=True) as first, create_log_file(os.devnull, overwrite=True) as second:
        assert first.write(b"a") == second.write(b"b") == 1


def test_on_windows_the_lock_bars_no_reader(tmp_path, monkeypatch):
    """The fake locks bytes from the file's position, as the C runtime's _locking does."""
    owners = {}

    def locking(descriptor, mode, count):
        region = (os.lseek(descriptor, 0, os.SEEK_CUR), count)
        if owners.setdefault(region, descriptor) != descriptor:
            raise PermissionError(errno.EACCES, "Permission denied")
        if mode == "unlock":
            del owners[region]

    (path := tmp_path / "x.mcap").write_bytes(b"so far")
    with monkeypatch.context() as patch, path.open("ab", buffering=0) as file:
        patch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="unlock"))
        patch.setattr(sys, "platform", "win32")
        windows = SimpleNamespace(**runpy.run_path(file_lock.__file__))
        assert not windows.is_being_written(path) and not owners
        assert windows.lock_for_writing(file) and windows.is_being_written(path)
        assert file.tell() == 6 and min(owners)[0] > 10**12
    assert path.read_bytes() == b"so far"
