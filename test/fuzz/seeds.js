// Writes the fuzzers' first inputs, from the stored layers of every format, and a dictionary of their words.
const { mkdirSync, readFileSync, writeFileSync } = require('node:fs');
const { join } = require('node:path');

const FIXTURES = ['format-v1', 'codebooks/format-v1', 'unet-v1'];
const MOST_BYTES = 1 << 14;
const DLPACK_CODES = { I: 0, U: 1, F: 2, BF: 4, F8_E4M3: 10, F8_E8M0: 14 };

function layersOf(fixture) {
  const file = readFileSync(join(__dirname, '..', 'fixtures', `${fixture}.safetensors`));
  const start = 8 + Number(file.readBigUInt64LE());
  const header = JSON.parse(file.toString('utf8', 8, start));
  return JSON.parse(header.__metadata__['dq.layers']).map(({ name, attributes, tensors }) => ({
    attributes,
    tensors: tensors.map((role) => {
      const { dtype, shape, data_offsets: range } = header[`${name}.${role}`];
      return { role, dtype, shape, data: file.subarray(start).subarray(...range) };
    }),
  }));
}

function asDescription({ attributes, tensors }) {
  const lines = tensors.map(({ role, dtype, shape }) => {
    const [, letters, bits] = /(\D+)(\d+)/.exec(dtype);
    return [role, DLPACK_CODES[dtype] ?? DLPACK_CODES[letters], bits, ...shape].join(' ');
  });
  return Buffer.from([JSON.stringify(attributes), ...lines, '', ''].join('\n'));
}

function asCheckpoint({ attributes, tensors }) {
  let end = 0;
  const entries = tensors.map(({ role, dtype, shape, data }) => {
    end += data.length;
    return [`a.${role}`, { dtype, shape, data_offsets: [end - data.length, end] }];
  });
  const metadata = {
    'dq.format_version': '1',
    'dq.layers': JSON.stringify([{ name: 'a', attributes, tensors: tensors.map(({ role }) => role) }]),
    'dq.checksums': JSON.stringify(Object.fromEntries([['__metadata__'], ...entries].map(([name]) => [name, 0]))),
  };
  const json = Buffer.from(JSON.stringify({ __metadata__: metadata, ...Object.fromEntries(entries) }));
  return Buffer.concat([new Uint8Array(BigUint64Array.of(BigInt(json.length)).buffer), json]);
}

const [folder] = process.argv.slice(2);
const kindOf = ({ attributes, tensors }) =>
  `${attributes.method} ${attributes.activationFormat} ${tensors.map(({ role }) => role)}`;
const layers = [...new Map(FIXTURES.flatMap(layersOf).map((layer) => [kindOf(layer), layer])).values()];
const words = new Set(['"blocks"', ...layers.flatMap((layer) => String(asDescription(layer)).match(/"[^"]+"|^\w+/gm))]);
for (const subject of ['call', 'checkpoint', 'description']) mkdirSync(join(folder, subject), { recursive: true });
for (const [index, layer] of layers.entries()) {
  const data = Buffer.concat(layer.tensors.map((tensor) => tensor.data));
  if (data.length > MOST_BYTES) continue;
  writeFileSync(join(folder, 'description', `seed-${index}`), Buffer.concat([asDescription(layer), data]));
  writeFileSync(join(folder, 'checkpoint', `seed-${index}`), Buffer.concat([asCheckpoint(layer), data]));
}
writeFileSync(join(folder, 'words'), [...words].map((word) => `${JSON.stringify(word)}\n`).join(''));
