/** Safetensors read and written without the library's code, and folders to put them in. */
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { saveLayers, Tensor } from '../../lib/index.js';
import { bytes, normal } from './tensors.js';

const ARRAYS = {
  F32: Float32Array,
  F16: Uint16Array,
  BF16: Uint16Array,
  U8: Uint8Array,
  I8: Int8Array,
  I16: Int16Array,
  U16: Uint16Array,
  U32: Uint32Array,
  I32: Int32Array,
};

export const fixture = (name) => join(__dirname, '..', 'fixtures', name);

/** Call at the top of a test file. The result makes a new empty folder each time. */
export function temporaryFolders() {
  const root = mkdtempSync(join(tmpdir(), 'dq tést '));
  afterAll(() => rmSync(root, { recursive: true, force: true }));
  return () => mkdtempSync(join(root, 'case-'));
}

export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

export function frame(header, data = Buffer.alloc(0)) {
  const json = Buffer.from(typeof header === 'string' ? header : JSON.stringify(header));
  const length = Buffer.alloc(8);
  length.writeBigUInt64LE(BigInt(json.length));
  return Buffer.concat([length, json, data]);
}

export function unframe(file) {
  const end = 8 + Number(file.readBigUInt64LE());
  return { header: JSON.parse(file.toString('utf8', 8, end)), data: file.subarray(end), dataStart: end };
}

/** Each tensor is { dtype, shape, data }, which a Tensor is. */
export function encode(tensors, metadata = undefined) {
  let offset = 0;
  const entries = Object.entries(tensors).map(([name, { dtype, shape, data }]) => {
    offset += data.byteLength;
    return [name, { dtype: dtype.toUpperCase(), shape, data_offsets: [offset - data.byteLength, offset] }];
  });
  const data = Buffer.concat(Object.values(tensors).map((tensor) => bytes(tensor.data)));
  return frame({ __metadata__: metadata, ...Object.fromEntries(entries) }, data);
}

export function decode(path) {
  const { header, data } = unframe(readFileSync(path));
  const { __metadata__: metadata, ...entries } = header;
  const tensors = Object.entries(entries).map(([name, { dtype, shape, data_offsets: range }]) => {
    const { buffer } = Uint8Array.from(data.subarray(...range));
    return [name, { dtype, shape, data: new (ARRAYS[dtype] ?? Uint8Array)(buffer) }];
  });
  return { metadata, tensors: Object.fromEntries(tensors) };
}

export function asTensor({ dtype, shape, data }) {
  return Tensor.from(data, shape, dtype.toLowerCase());
}

/** A model with Llama's names. */
export function tinyLlama(blocks = 2, width = 64, dtype = 'bf16') {
  const tensors = {
    'model.embed_tokens.weight': normal([33, width], 1, dtype),
    'model.norm.weight': normal([3], 2, dtype),
  };
  for (let block = 0; block < blocks; block++) {
    tensors[`model.layers.${block}.self_attn.q_proj.weight`] = normal([width, width], 10 + block, dtype);
    tensors[`model.layers.${block}.self_attn.q_proj.bias`] = normal([width], 20 + block, dtype);
    tensors[`model.layers.${block}.mlp.up_proj.weight`] = normal([2 * width, width], 30 + block, dtype);
  }
  return tensors;
}

/** Saves a layer, and reads its attributes and tensors back without the library's code. */
export async function stored(layer) {
  const folder = mkdtempSync(join(tmpdir(), 'dq-layer-'));
  try {
    await saveLayers(join(folder, 'layer'), { layer });
    return readLayer(join(folder, 'layer'), 'layer');
  } finally {
    rmSync(folder, { recursive: true });
  }
}

export function readLayer(path, name) {
  const file = decode(path);
  const { attributes, tensors } = JSON.parse(file.metadata['dq.layers']).find((layer) => layer.name === name);
  return { ...attributes, ...Object.fromEntries(tensors.map((role) => [role, file.tensors[`${name}.${role}`]])) };
}

/** The header of a model in BF16, from a fixture of shapes. A name's # stands for each number below its count. */
export function tensorsOfShapes(shapes) {
  return Object.entries(shapes).flatMap(([pattern, shape]) =>
    Array.from({ length: Number(/#(\d+)/.exec(pattern)?.[1] ?? 1) }, (_, index) => ({
      name: pattern.replace(/#\d+/, String(index)),
      shape,
      dtype: 'BF16',
      bytes: shape.reduce((a, b) => a * b, 2),
    })),
  );
}
