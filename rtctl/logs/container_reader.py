"""Reading the MCAP container from its start, with every checksum. https://mcap.dev/spec defines it.

The mcap library's reader cannot resume its checksums on a growing file, nor tell a cut record from a damaged one.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import lz4.frame
import zstandard
from mcap.opcode import Opcode

MAGIC = b"\x89MCAP0\r\n"
RECORD_HEAD = struct.Struct("<BQ")  # the opcode, and the length of what follows
MAX_RECORD_BYTES = 64 * 2**20  # twice the largest controller file, which the header holds
_CHUNK_HEAD = struct.Struct("<16xQII")  # past the times: the content's length and checksum, and the next name's length
_PLAIN = frozenset({Opcode.HEADER, Opcode.SCHEMA, Opcode.CHANNEL, Opcode.MESSAGE, Opcode.METADATA, Opcode.ATTACHMENT})

Record = tuple[int, bytes]  # its opcode and its content


class DamagedRecordError(ValueError):
    """The record at the reader's offset cannot be used."""


class ContainerReader:
    def __init__(self) -> None:
        self.offset = len(MAGIC)  # all before it has been taken
        self.finished = False
        self.has_chunks = self.is_past_data = False
        self.fails_data_checksum = False  # the one at the end, over all that precedes it
        self._crc = zlib.crc32(MAGIC)
        self._zstd = zstandard.ZstdDecompressor()

    @property
    def is_altered(self) -> bool:
        """Whether it was changed, and no chunk's checksum can tell where."""
        return self.fails_data_checksum and not self.has_chunks

    def batches(self, stream: BinaryIO) -> Iterator[list[Record]]:
        """The records of each chunk, or each single record outside one, as far as the file has been written."""
        stream.seek(self.offset)
        while not self.finished and len(head := stream.read(RECORD_HEAD.size)) == RECORD_HEAD.size:
            opcode, length = RECORD_HEAD.unpack(head)
            if length > MAX_RECORD_BYTES:
                raise DamagedRecordError
            content = stream.read(length)
            is_plain = opcode in _PLAIN
            if not (is_plain or self.is_past_data) and _length_by_content(opcode, content) not in (length, None):
                raise DamagedRecordError
            if len(content) < length:
                return
            crc = zlib.crc32(head + content, self._crc)
            if self.is_past_data:
                if opcode == Opcode.FOOTER and not self._take_footer(head + content, stream.read(len(MAGIC))):
                    return
            elif is_plain:
                yield [(opcode, content)]
            elif opcode == Opcode.CHUNK:
                self.has_chunks = True
                yield _split(self._unpacked(content))
            elif opcode == Opcode.DATA_END:
                self.fails_data_checksum = not _matches(content, self._crc)
                self.is_past_data, crc = True, 0
            self._crc = crc
            self.offset += len(head) + length

    def _take_footer(self, record: bytes, magic: bytes) -> bool:
        if not (MAGIC.startswith(magic) and _matches(record[-4:], zlib.crc32(record[:-4], self._crc))):
            raise DamagedRecordError
        self.finished = magic == MAGIC
        return self.finished

    def _unpacked(self, chunk: bytes) -> bytes:
        length, crc, name_length = _CHUNK_HEAD.unpack_from(chunk)
        name_end = _CHUNK_HEAD.size + name_length
        compression, content = chunk[_CHUNK_HEAD.size : name_end], chunk[name_end + 8 :]
        limit = min(length, MAX_RECORD_BYTES)
        try:
            if compression == b"zstd":
                content = self._zstd.stream_reader(content).read(limit)
            elif compression == b"lz4":  # another tool may have compressed the log again
                content = lz4.frame.LZ4FrameDecompressor().decompress(content, limit)
        except (zstandard.ZstdError, RuntimeError):
            raise DamagedRecordError from None
        if len(content) != length or crc not in (0, zlib.crc32(content)):
            raise DamagedRecordError
        return content


def _matches(stored: bytes, crc: int) -> bool:
    """A writer that has no checksum stores 0."""
    return int.from_bytes(stored, "little") in (0, crc)


def _length_by_content(opcode: int, content: bytes) -> int | None:
    """These records imply their own length, which tells a damaged one from a cut one. None if too little is there."""
    if opcode == Opcode.DATA_END:
        return 4
    if opcode == Opcode.MESSAGE_INDEX:
        return 6 + int.from_bytes(content[2:6], "little") if len(content) >= 6 else None
    if opcode != Opcode.CHUNK:
        raise DamagedRecordError  # to pass over an unknown record could be to drop a chunk unnoticed
    name_length = int.from_bytes(content[_CHUNK_HEAD.size - 4 : _CHUNK_HEAD.size], "little")
    if name_length > len("zstd"):
        raise DamagedRecordError
    start = _CHUNK_HEAD.size + name_length + 8
    return start + int.from_bytes(content[start - 8 : start], "little") if len(content) >= start else None


def _split(content: bytes) -> list[Record]:
    records, end, total, unpack, head_bytes = [], 0, len(content), RECORD_HEAD.unpack_from, RECORD_HEAD.size
    while end < total:
        opcode, length = unpack(content, end)
        start = end + head_bytes
        end = start + length
        records.append((opcode, content[start:end]))
    if end > total:
        raise DamagedRecordError
    return records
