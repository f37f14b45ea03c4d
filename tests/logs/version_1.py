"""Logs as version 1 laid them out, written by the mcap library."""

from mcap.reader import make_reader
from mcap.writer import Writer


def without_chunks(path):
    other = path.with_name("unchunked.mcap")
    with path.open("rb") as source, other.open("wb") as target:
        reader, writer = make_reader(source), Writer(target, use_chunking=False, enable_data_crcs=True)
        writer.start()
        header = next(reader.iter_metadata()).metadata
        del header["crc32"]
        writer.add_metadata("rtctl", header | {"version": "1"})
        summary = reader.get_summary()
        for channel in summary.channels.values():
            schema = summary.schemas[channel.schema_id]
            schema_id = writer.register_schema(schema.name, schema.encoding, schema.data)
            writer.register_channel(channel.topic, channel.message_encoding, schema_id)
        for _, channel, message in reader.iter_messages():
            writer.add_message(channel.id, message.log_time, message.data, message.publish_time, message.sequence)
        writer.finish()
    return other
