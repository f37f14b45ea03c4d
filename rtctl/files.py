"""Reading text however it was saved, and writing files without losing any."""

import codecs
import filecmp
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import StrEnum
from pathlib import Path

from rtctl.errors import InputError
from rtctl.file_lock import is_being_written

PathLike = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class FileKind(StrEnum):
    LOG = "log"
    CONTROLLER = "controller file"
    RIG = "rig file"


_KINDS = {
    FileKind.LOG: r"^.MCAP0",
    FileKind.CONTROLLER: r'(?s)^\s*\{.*"rtctl-controller"',
    FileKind.RIG: r"(?im)^\s*\[(plant|actuator|sensor)\]",
}


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """The whole of a file that is at most `max_bytes` long."""
    try:
        with Path(path).open("rb") as stream:
            too_long = os.fstat(stream.fileno()).st_size > max_bytes
            data = b"" if too_long else stream.read(max_bytes + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if too_long or len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:g} MiB. Is this the right file?")
    return data


def unreadable(path: PathLike, error: OSError) -> InputError:
    return InputError(f"{path}: cannot read it ({error.strerror}). Check the name and the folder.")


def unwritable(path: PathLike, error: OSError) -> InputError:
    return InputError(f"{path}: cannot write it ({error.strerror}). Choose a folder that exists and has room.")


def already_exists(path: PathLike) -> InputError:
    return InputError(f"{path} already exists. Choose another name, or pass --overwrite to replace it.")


def being_written(path: PathLike) -> InputError:
    return InputError(f"{path} is still being written by a run. Stop that run first, or choose another name.")


def decode_text(data: bytes) -> str:
    """Text with "\\n" line ends from UTF-8, UTF-16, UTF-32 or, failing those, Windows code page 1252."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and abs(head[1::2].count(0) - head[::2].count(0)) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, max_bytes: int) -> str:
    return decode_text(read_bytes(path, max_bytes))


def kind_of(path: PathLike) -> FileKind | None:
    """Which of rtctl's own kinds of file this starts like, if any."""
    with suppress(OSError):
        if Path(path).is_file():  # a look into a pipe would use up its start
            with Path(path).open("rb") as stream:
                head = decode_text(stream.read(4096))
            return next((kind for kind, mark in _KINDS.items() if re.search(mark, head)), None)
    return None


def refuse_other_kind(path: PathLike, wanted: FileKind) -> None:
    """Raises if the file is plainly another of rtctl's kinds than `wanted`, as when two arguments are swapped."""
    if (kind := kind_of(path)) not in (None, wanted):
        raise InputError(f"{path} is a {kind}, where a {wanted} is wanted. Check the order of the arguments.")


@contextmanager
def new_file(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yields a scratch path, which becomes `path` only once it is whole.

    Without `overwrite`, a file that is already there with other content is an error.
    """
    target = Path(path)
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Give the name of a file to write.")
    scratch = target.with_name(f".{os.getpid()}-{target.name}")
    try:
        try:
            yield scratch
            if is_being_written(target):
                raise being_written(path)
            if not overwrite and target.exists() and not filecmp.cmp(scratch, target, shallow=False):
                raise already_exists(path)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    with new_file(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_texts(folder: PathLike, texts: Mapping[str, str], *, overwrite: bool = False) -> tuple[Path, ...]:
    """Writes each text under its name. All are checked first, so that a refusal leaves no mixture of old and new."""
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file. Give the name of a folder.")
    paths = {Path(folder, name): text for name, text in texts.items()}
    try:
        for path, text in paths.items():
            if path.exists() and not (path.is_file() and (overwrite or path.read_bytes() == text.encode())):
                raise already_exists(path)
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from None
    for path, text in paths.items():
        write_text(path, text, overwrite=overwrite)
    return tuple(paths)


def unused_path(path: Path) -> Path:
    """`path`, or the first of name-2, name-3, ... that is free."""
    candidate, number = path, 1
    while candidate.exists():
        number += 1
        candidate = path.with_name(f"{path.stem}-{number}{path.suffix}")
    return candidate
