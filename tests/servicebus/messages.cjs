// Messages as bytes. They are kept so, since rhea forgets the types of what it decodes.
const rhea = require("rhea");

const { types } = rhea;
const [HEADER, ANNOTATIONS, APPLICATION_PROPERTIES] = [0x70, 0x72, 0x74];
const BATCH_FORMAT = 0x80013700;

// rhea gives a receiver only the decoded message.
const decode = rhea.message.decode;
rhea.message.decode = (bytes) => Object.defineProperty(decode(bytes), "bytes", { value: bytes });

function sections(bytes) {
  const [reader, found] = [new types.Reader(bytes), []];
  while (reader.remaining()) {
    const [start, value] = [reader.position, reader.read()];
    found.push({ code: value.descriptor.value, value, bytes: bytes.subarray(start, reader.position) });
  }
  return found;
}

function written(section) {
  const writer = new types.Writer();
  writer.write(section);
  return writer.toBuffer();
}

// The messages of one transfer, each with the bytes that a receiver gets unchanged.
function unpack({ message, format }) {
  const parts = format === BATCH_FORMAT ? [decode(message).body.content].flat() : [message.bytes];
  return parts.map((bytes) => {
    const bare = sections(bytes).filter(({ code }) => code > ANNOTATIONS);
    return { decoded: format ? decode(bytes) : message, bytes: Buffer.concat(bare.map((one) => one.bytes)) };
  });
}

function withReason(bytes, reason) {
  const all = sections(bytes);
  const pairs = all.find(({ code }) => code === APPLICATION_PROPERTIES)?.value.value ?? [];
  const map = types.Map32([...pairs, types.wrap("DeadLetterReason"), types.wrap(reason)]);
  const part = (test) => all.filter(({ code }) => test(code - APPLICATION_PROPERTIES)).map((one) => one.bytes);
  const properties = written(types.described(types.wrap_ulong(APPLICATION_PROPERTIES), map));
  return Buffer.concat([...part((place) => place < 0), properties, ...part((place) => place > 0)]);
}

// An entry with what the service adds to it.
function pack(entry) {
  const header = types.List32([types.True(), types.Null(), types.Null(), types.False(), types.wrap_uint(entry.deliveries)]);
  const annotations = types.wrap_symbolic_map({
    "x-opt-sequence-number": types.wrap_long(entry.sequence),
    "x-opt-enqueued-time": new Date(entry.time),
    ...(entry.token && { "x-opt-locked-until": new Date(entry.until) }),
  });
  return Buffer.concat([
    written(types.described(types.wrap_ulong(HEADER), header)),
    written(types.described(types.wrap_ulong(ANNOTATIONS), annotations)),
    entry.reason ? withReason(entry.bytes, entry.reason) : entry.bytes,
  ]);
}

// A lock token and its delivery's tag differ by .NET's order of bytes.
function tagOf(token) {
  return Buffer.from([3, 2, 1, 0, 5, 4, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15].map((index) => token[index]));
}

module.exports = { pack, tagOf, unpack };
