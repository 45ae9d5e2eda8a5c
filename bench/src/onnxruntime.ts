import { setTimeout as sleep } from 'node:timers/promises';
import { onnx } from 'onnx-proto';
import { InferenceSession, Tensor } from 'onnxruntime-node';
import { transpose } from '../../dist/checkpoint/sources/weight-reader.js';
import type { Workload } from '../../dist/cli/workload.js';
import { CHECKED_TOKENS, type Contender } from './contender.js';

const { FLOAT, INT8, INT64, UINT8 } = onnx.TensorProto.DataType;
const MICROSOFT = 'com.microsoft';
/** Its threads spin for some tens of milliseconds after a run. */
export const SPIN_MS = 80;

/** One node of a graph: its operator, and the constants that follow the input. */
interface Operator {
  name: string;
  role: Contender['role'];
  opType: string;
  constants: { dataType: number; dims: number[]; values: ArrayBufferView }[];
  attributes: Record<string, number>;
}

function fourBit({ shape: { inFeatures, outFeatures }, weight: { data } }: Workload, groupSize: number): Operator {
  const codes = new Uint8Array(data.length / 2);
  const scales = new Float32Array(data.length / groupSize);
  for (let group = 0; group < scales.length; group++) {
    const values = data.subarray(group * groupSize, (group + 1) * groupSize) as Float32Array;
    // As its own quantizer does: the value of largest magnitude becomes level -8.
    const scale = values.reduce((extreme, value) => (Math.abs(value) > Math.abs(extreme) ? value : extreme)) / -8;
    const code = (index: number): number => Math.min(15, Math.round((values[index] as number) / scale) + 8);
    for (let index = 0; index < groupSize; index += 2)
      codes[(group * groupSize + index) / 2] = code(index) | (code(index + 1) << 4);
    scales[group] = scale;
  }
  return {
    name: `onnxruntime 4-bit g${groupSize}`,
    role: '4-bit peer',
    opType: 'MatMulNBits',
    constants: [
      { dataType: UINT8, dims: [outFeatures, inFeatures / groupSize, groupSize / 2], values: codes },
      { dataType: FLOAT, dims: [outFeatures, inFeatures / groupSize], values: scales },
    ],
    // Level 4 multiplies in int8, which is its fast path.
    attributes: { K: inFeatures, N: outFeatures, bits: 4, block_size: groupSize, accuracy_level: 4 },
  };
}

function eightBit({ shape: { inFeatures, outFeatures }, weight: { data } }: Workload): Operator {
  const codes = new Int8Array(data.length);
  const scales = new Float32Array(outFeatures);
  for (let row = 0; row < outFeatures; row++) {
    const values = data.subarray(row * inFeatures, (row + 1) * inFeatures) as Float32Array;
    const scale = values.reduce((largest, value) => Math.max(largest, Math.abs(value)), 0) / 127;
    for (let column = 0; column < inFeatures; column++)
      codes[column * outFeatures + row] = Math.round((values[column] as number) / scale);
    scales[row] = scale;
  }
  return {
    name: 'onnxruntime int8',
    role: 'other peer',
    opType: 'DynamicQuantizeMatMul',
    constants: [
      { dataType: INT8, dims: [inFeatures, outFeatures], values: codes },
      { dataType: FLOAT, dims: [outFeatures], values: scales },
    ],
    attributes: {},
  };
}

function unquantized({ shape: { inFeatures, outFeatures }, weight }: Workload): Operator {
  const values = new Float32Array(weight.data.length);
  transpose(weight.data, outFeatures, inFeatures, values);
  const constants = [{ dataType: FLOAT, dims: [inFeatures, outFeatures], values }];
  return { name: 'onnxruntime f32', role: 'other peer', opType: 'MatMul', constants, attributes: {} };
}

/** onnxruntime keeps equal constants once, which would put a cold run's weights in the cache. */
function rotated(values: ArrayBufferView, words: number): Uint8Array {
  const bytes = new Uint8Array(values.buffer);
  return Buffer.concat([bytes.subarray(4 * words), bytes.subarray(0, 4 * words)]);
}

/**
 * All copies of the layer are in one graph, and large outputs are cut down inside it, so that
 * the time is the kernel's and not that of the Node binding's calls and copies.
 */
function encodeModel({ shape: { tokens } }: Workload, operator: Operator, copies: number): Uint8Array {
  const node: onnx.INodeProto[] = [];
  const initializer: onnx.ITensorProto[] = [];
  const value = (name: string): onnx.IValueInfoProto => ({ name, type: { tensorType: { elemType: FLOAT } } });
  const attribute = Object.entries(operator.attributes).map(([name, i]) => ({
    name,
    i,
    type: onnx.AttributeProto.AttributeType.INT,
  }));
  const outputs = Array.from({ length: copies }, (_, copy) => `y${copy}`);
  for (const [copy, y] of outputs.entries()) {
    const names = operator.constants.map(({ dataType, dims, values }, index) => {
      initializer.push({ name: `${y}.${index}`, dataType, dims, rawData: rotated(values, copy) });
      return `${y}.${index}`;
    });
    const cut = tokens > CHECKED_TOKENS;
    node.push({
      opType: operator.opType,
      domain: operator.opType === 'MatMul' ? '' : MICROSOFT,
      input: ['x', ...names],
      output: [cut ? `${y}.all` : y],
      attribute,
    });
    if (cut) node.push({ opType: 'Slice', input: [`${y}.all`, 'start', 'end'], output: [y] });
  }
  initializer.push({ name: 'start', dataType: INT64, dims: [1], int64Data: [0] });
  initializer.push({ name: 'end', dataType: INT64, dims: [1], int64Data: [CHECKED_TOKENS] });
  return onnx.ModelProto.encode({
    irVersion: 8,
    opsetImport: [
      { domain: '', version: 17 },
      { domain: MICROSOFT, version: 1 },
    ],
    graph: { name: 'layers', node, initializer, input: [value('x')], output: outputs.map(value) },
  }).finish();
}

async function load(
  workload: Workload,
  operator: Operator,
  threads: number,
  copies = workload.copies,
): Promise<Contender> {
  const { tokens, inFeatures } = workload.shape;
  const session = await InferenceSession.create(encodeModel(workload, operator, copies), {
    intraOpNumThreads: threads,
    logSeverityLevel: 3,
  });
  const feeds = { x: new Tensor('float32', workload.x.data as Float32Array, [tokens, inFeatures]) };
  let results: InferenceSession.ReturnType = {};
  const bytes = operator.constants.reduce((total, { values }) => total + values.byteLength, 0);
  return {
    name: operator.name,
    role: operator.role,
    bitsPerWeight: (8 * bytes) / workload.weight.data.length,
    groupSize: operator.attributes.block_size ?? 0,
    arithmetic: operator.opType === 'MatMul' ? 'float' : 'int',
    copies,
    async pass() {
      results = await session.run(feeds);
    },
    output: () => results.y0?.data as Float32Array,
    rest: () => sleep(SPIN_MS),
    dispose: () => session.release(),
  };
}

export async function* onnxruntimeContenders(workload: Workload, threads: number): AsyncGenerator<Contender> {
  for (const groupSize of [32, 64, 128, 256]) {
    if (workload.shape.inFeatures % groupSize === 0) yield load(workload, fourBit(workload, groupSize), threads);
  }
  yield load(workload, eightBit(workload), threads);
}

/** Its weights are eight times the size of 4-bit ones, so an eighth as many are as cold, and fit in one model. */
export function onnxruntimeFloat(workload: Workload, threads: number): Promise<Contender> {
  return load(workload, unquantized(workload), threads, Math.ceil(workload.copies / 8));
}
