"""Writing the MCAP container: checksummed, compressed chunks, then their index. https://mcap.dev/spec defines it.

The mcap library's writer takes one message at a time, and keeps the whole index in memory. This one takes arrays.
"""

import io
import struct
import tempfile
import zlib
from collections.abc import Callable, Mapping
from typing import IO

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from numpy.typing import NDArray

from rtctl.logs.container_reader import MAGIC, RECORD_HEAD

_MESSAGE_HEAD = np.dtype(
    [("opcode", "u1"), ("length", "<u8"), ("channel", "<u2"), ("sequence", "<u4"), ("logged", "<u8"), ("sent", "<u8")]
)
_FOOTER = struct.Struct("<BQQQ")  # as far as its checksum
_INDEX_IN_MEMORY_BYTES = 2**20  # about 20 minutes of a run


def message_heads(
    channel: int, first_sequence: int, stamps_ns: NDArray[np.uint64], data_bytes: NDArray[np.intp]
) -> NDArray[np.void]:
    """What stands before the data of each message."""
    heads = np.empty(len(stamps_ns), _MESSAGE_HEAD)
    heads["opcode"], heads["channel"] = Opcode.MESSAGE, channel
    heads["length"] = data_bytes + (_MESSAGE_HEAD.itemsize - RECORD_HEAD.size)
    heads["sequence"] = np.arange(first_sequence, first_sequence + len(heads))  # it wraps at 2**32
    heads["logged"] = heads["sent"] = stamps_ns
    return heads


class ContainerWriter:
    """`schemas` has the JSON schema of each topic, and the channels count from 1 in its order."""

    def __init__(
        self,
        write: Callable[[bytes], object],
        library: str,
        metadata: records.Metadata,
        schemas: Mapping[str, tuple[str, bytes]],
    ) -> None:
        self._write, self._offset, self._crc = write, 0, 0
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._chunk_indexes = tempfile.SpooledTemporaryFile(_INDEX_IN_MEMORY_BYTES)  # noqa: SIM115 (finish closes it)
        self._chunks, self._first_ns, self._last_ns = 0, 2**64 - 1, 0
        self._counts = dict.fromkeys(range(1, len(schemas) + 1), 0)
        self._schemas = self._channels = b""
        for i, (topic, (name, schema)) in enumerate(schemas.items(), 1):
            self._schemas += _encoded(records.Schema(id=i, data=schema, encoding="jsonschema", name=name))
            self._channels += _encoded(records.Channel(i, topic, "json", metadata={}, schema_id=i))
        start, about = MAGIC + _encoded(records.Header(profile="", library=library)), _encoded(metadata)
        self._metadata_index = _encoded(records.MetadataIndex(len(start), len(about), metadata.name))
        self._put(start + about)

    def add_chunk(self, messages: bytes, heads: NDArray[np.void]) -> None:
        """`messages` are whole records of one channel, in the order of time, and `heads` are theirs."""
        definitions = b"" if self._chunks else self._schemas + self._channels  # here, a checksum covers them
        content = definitions + messages
        channel, first_ns, last_ns = int(heads["channel"][0]), int(heads["logged"][0]), int(heads["logged"][-1])
        data = self._compressor.compress(content)
        chunk = _encoded(records.Chunk("zstd", data, last_ns, first_ns, zlib.crc32(content), len(content)))
        sizes = heads["length"] + RECORD_HEAD.size
        entries = np.column_stack([heads["logged"], sizes.cumsum() - sizes + len(definitions)]).astype("<u8").tobytes()
        index = struct.pack("<BQHI", Opcode.MESSAGE_INDEX, 6 + len(entries), channel, len(entries)) + entries
        chunk_index = records.ChunkIndex(
            chunk_length=len(chunk),
            chunk_start_offset=self._offset,
            compression="zstd",
            compressed_size=len(data),
            message_end_time=last_ns,
            message_index_length=len(index),
            message_index_offsets={channel: self._offset + len(chunk)},
            message_start_time=first_ns,
            uncompressed_size=len(content),
        )
        self._put(chunk + index)
        self._chunk_indexes.write(_encoded(chunk_index))
        self._chunks += 1
        self._counts[channel] += len(heads)
        self._first_ns, self._last_ns = min(self._first_ns, first_ns), max(self._last_ns, last_ns)

    def finish(self) -> None:
        """Writes the summary, which viewers read first, and the footer."""
        self._put(_encoded(records.DataEnd(self._crc)))
        summary_start, self._crc = self._offset, 0
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._counts),
            channel_message_counts=self._counts,
            chunk_count=self._chunks,
            message_count=sum(self._counts.values()),
            message_end_time=self._last_ns,
            message_start_time=min(self._first_ns, self._last_ns),
            metadata_count=1,
            schema_count=len(self._counts),
        )
        self._chunk_indexes.seek(0)
        groups: dict[Opcode, IO[bytes]] = {
            Opcode.SCHEMA: io.BytesIO(self._schemas),
            Opcode.CHANNEL: io.BytesIO(self._channels),
            Opcode.STATISTICS: io.BytesIO(_encoded(statistics)),
            Opcode.METADATA_INDEX: io.BytesIO(self._metadata_index),
            Opcode.CHUNK_INDEX: self._chunk_indexes,
        }
        offsets = b""
        with self._chunk_indexes:
            for opcode, group in groups.items():
                start = self._offset
                while piece := group.read(_INDEX_IN_MEMORY_BYTES):
                    self._put(piece)
                offsets += _encoded(records.SummaryOffset(opcode, start, self._offset - start))
        self._put(offsets + _FOOTER.pack(Opcode.FOOTER, 20, summary_start, self._offset))
        self._put(struct.pack("<I", self._crc) + MAGIC)

    def _put(self, data: bytes) -> None:
        self._write(data)
        self._offset += len(data)
        self._crc = zlib.crc32(data, self._crc)


def _encoded(record: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    record.write(builder)
    return bytes(builder.end())
