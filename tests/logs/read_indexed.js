// Prints what the indexed reader of Foxglove and Lichtblick finds in a log, with every checksum checked.
const fs = require("fs");
const { McapIndexedReader } = require("@mcap/core");
const zstd = require("@foxglove/wasm-zstd");

async function read(path) {
  const bytes = fs.readFileSync(path);
  const reader = await McapIndexedReader.Initialize({
    readable: {
      size: async () => BigInt(bytes.length),
      read: async (offset, size) => bytes.subarray(Number(offset), Number(offset + size)),
    },
    decompressHandlers: { zstd: (data, size) => zstd.decompress(data, Number(size)) },
  });
  const messages = async (options) => {
    const found = [];
    for await (const message of reader.readMessages({ validateCrcs: true, ...options })) {
      found.push(JSON.parse(Buffer.from(message.data).toString()));
    }
    return found;
  };
  const metadata = [];
  for await (const record of reader.readMetadata()) metadata.push(record.name);
  const start = reader.statistics.messageStartTime;
  return {
    metadata,
    count: Number(reader.statistics.messageCount),
    ticks: await messages({ topics: ["/ticks"] }),
    events: await messages({ topics: ["/events"] }),
    middle: await messages({ topics: ["/ticks"], startTime: start + 170000000n, endTime: start + 220000000n }),
  };
}

zstd.isLoaded
  .then(() => Promise.all(process.argv.slice(2).map(read)))
  .then((logs) => console.log(JSON.stringify(logs)));
