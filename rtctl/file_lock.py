"""Marking a file as being written. The system removes the mark when the file is closed, or its process dies."""

import contextlib
import errno
import os
import stat
import sys
from pathlib import Path
from typing import BinaryIO

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

# A lock on Windows bars readers too, so it covers one byte far past the end of any file.
_LOCKED_BYTE = 2**40


def lock_for_writing(file: BinaryIO) -> bool:
    """False if another holds the lock. A device, or a drive that has no locks, counts as free."""
    try:
        if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            _set_lock(file, held=True)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


def is_being_written(path: Path) -> bool:
    with contextlib.suppress(OSError):  # whoever goes on to write it reports that
        if path.is_file():  # opening a pipe could wait for ever
            with path.open("r+b", buffering=0) as file:
                if not lock_for_writing(file):
                    return True
                _set_lock(file, held=False)  # Windows may be slow to do that by itself
    return False


def _set_lock(file: BinaryIO, *, held: bool) -> None:
    if sys.platform == "win32":
        position = file.tell()
        file.seek(_LOCKED_BYTE)
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)
        finally:
            file.seek(position)
    else:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)
