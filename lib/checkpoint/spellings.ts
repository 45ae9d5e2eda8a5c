/** Gives another tool's file the names that an architecture declares, and cuts its fused layers apart. No value changes. */
import type { Description } from '../core/description.js';
import { elementCount } from '../core/dtype.js';
import { corrupt, show, unsupported } from '../core/errors.js';
import { sumOf } from '../core/sum.js';
import { reorderOutputs } from '../layers/fold-order.js';
import type { TensorEntry } from './containers/safetensors-header.js';
import { TensorFile } from './containers/tensor-file.js';
import type { QuantizedLayer, QuantizedModel } from './quantized-model.js';
import type { SourceModel, SourceTensor } from './sources/source-model.js';

interface Form {
  /** The rows of each part but the last. Default: equal parts. */
  rowsEach?: number;
  swapsHalves?: boolean;
}

export interface Spelling extends Form {
  /** Matches the start of a name, up to a dot. */
  from: RegExp;
  /** With several, the layer has their rows one after another. */
  to: readonly string[];
}

type Target = string | readonly string[] | (Form & { to: readonly string[] });

/** The keys are regular expressions in which a dot is literal. The prefixes go before both sides. */
export function spell(table: Readonly<Record<string, Target>>, fromPrefix = '', toPrefix = ''): Spelling[] {
  return Object.entries(table).map(([from, target]) => {
    const { to, ...form } = typeof target === 'object' && 'to' in target ? target : { to: [target].flat() };
    return {
      ...form,
      from: new RegExp(`^${`${fromPrefix}(?:${from})`.replaceAll('.', '\\.')}(?=\\.|$)`),
      to: to.map((name) => toPrefix + name),
    };
  });
}

/** The same inside each block of a list, which may have other names too. */
export function spellBlocks(
  list: string,
  otherLists: readonly string[],
  table: Readonly<Record<string, Target>>,
): Spelling[] {
  return spell(table, `(?:${[list, ...otherLists].join('|')}).(\\d+).`, `${list}.$1.`);
}

/** Where ComfyUI's checkpoints keep the denoiser. They may hold text encoders and a VAE beside it. */
const DENOISER = /^(model\.)?diffusion_model\./;

type Run = readonly [first: number, count: number];

interface Piece {
  name: string;
  /** Its rows, in order. Undefined for all of them as they are. */
  runs?: readonly Run[];
}

/** `rows` is undefined for a value that serves all parts alike, such as an FP8 layer's one scale. */
function piecesOf(given: string, rows: number | undefined, spellings: readonly Spelling[]): Piece[] {
  const name = given.replace(DENOISER, '');
  const spelling = spellings.find(({ from }) => from.test(name));
  if (spelling === undefined) return [{ name }];
  const names = spelling.to.map((to) => name.replace(spelling.from, to));
  const parts = spelling.swapsHalves ? 2 : names.length;
  if (parts === 1 || rows === undefined) return names.map((own) => ({ name: own }));
  const each = spelling.rowsEach ?? rows / parts;
  const last = rows - each * (parts - 1);
  if (!Number.isInteger(each) || last <= 0)
    throw corrupt(`the ${rows} rows of ${show(given)} are not ${parts} parts of this model`);
  const runs = Array.from({ length: parts }, (_, part): Run => [part * each, part + 1 < parts ? each : last]);
  return names.map((own, part) => ({
    name: own,
    runs: spelling.swapsHalves ? runs.toReversed() : runs.slice(part, part + 1),
  }));
}

function rowsIn(runs: readonly Run[]): number {
  return sumOf(runs, ([, count]) => count);
}

/** One piece of a stored tensor, as a file that holds nothing else. */
class PieceFile extends TensorFile {
  readonly stored: SourceTensor;
  /** In bytes. */
  readonly #runs: readonly Run[];

  constructor(stored: SourceTensor, runs: readonly Run[]) {
    super(stored.file.path, stored.file.size, { tensors: new Map(), metadata: stored.file.metadata });
    this.stored = stored;
    this.#runs = runs;
  }

  async read(entry: TensorEntry, into: Uint8Array, offset = 0): Promise<void> {
    let start = -(entry.offset + offset);
    for (const [first, count] of this.#runs) {
      const own = into.subarray(Math.max(start, 0), Math.max(start + count, 0));
      if (own.length > 0) await this.stored.file.read(this.stored, own, first + Math.max(-start, 0));
      start += count;
    }
  }

  /** Whoever opened the stored tensor's file closes it. */
  async close(): Promise<void> {}
}

function respellTensors(
  tensors: readonly SourceTensor[],
  isWanted: (name: string) => boolean,
  spellings: readonly Spelling[],
): SourceTensor[] {
  const respelled = tensors
    .filter(({ name }) => isWanted(name))
    .flatMap((stored) => {
      const { name, shape, dtype, bytes } = stored;
      const rows = elementCount(shape) > 1 && !name.endsWith('.comfy_quant') ? shape[0] : undefined;
      const rowBytes = bytes / (rows ?? 1);
      return piecesOf(name, rows, spellings).map(({ name: own, runs }): SourceTensor => {
        if (own === name && !runs) return stored;
        const inBytes = runs?.map(([first, count]): Run => [first * rowBytes, count * rowBytes]) ?? [[0, bytes]];
        const file = new PieceFile(stored, inBytes);
        return {
          name: own,
          dtype,
          shape: runs ? shape.with(0, rowsIn(runs)) : shape,
          bytes: rowsIn(inBytes),
          offset: 0,
          file,
        };
      });
    });
  return checkDistinct(respelled);
}

function checkDistinct<Named extends { name: string }>(all: Named[]): Named[] {
  const seen = new Set<string>();
  const twice = all.find(({ name }) => seen.size === seen.add(name).size);
  if (twice) throw corrupt(`it holds ${show(twice.name)} twice, under two tools' names`);
  return all;
}

function wantedAmong(all: readonly { name: string }[]): (name: string) => boolean {
  const isMixed = all.some(({ name }) => DENOISER.test(name));
  return (name) => !isMixed || DENOISER.test(name);
}

/** For a model in float. */
export function respellSource(source: SourceModel, spellings: readonly Spelling[]): SourceModel {
  if (spellings.length === 0) return source;
  const stored = [...source.tensors.values()];
  const tensors = respellTensors(stored, wantedAmong(stored), spellings);
  return { ...source, tensors: new Map(tensors.map((tensor) => [tensor.name, tensor])) };
}

function cutRows(description: Description, runs: readonly Run[]): Description {
  const { weightFormat = 'int' } = description.attributes;
  if (!['int', 'fp4', 'ternary'].includes(weightFormat))
    throw unsupported(`cutting a fused layer of ${weightFormat} weights apart`);
  return reorderOutputs(
    description,
    runs.flatMap(([first, count]) => Array.from({ length: count }, (_, row) => first + row)),
  );
}

export function respellQuantized(model: QuantizedModel, spellings: readonly Spelling[]): QuantizedModel {
  if (spellings.length === 0) return model;
  const isWanted = wantedAmong([...model.layers, ...model.otherTensors]);
  // A fused layer's parts are read one after another, so one conversion serves them all.
  let last: { layer: QuantizedLayer; whole: Promise<Description> } | undefined;
  const wholeOf = (layer: QuantizedLayer): Promise<Description> => {
    if (last?.layer !== layer) last = { layer, whole: layer.read((description) => description) };
    return last.whole;
  };
  const layers = model.layers
    .filter(({ name }) => isWanted(name))
    .flatMap((layer) => {
      const { name, attributes } = layer;
      const spelling = spellings.find(({ from }) => from.test(name.replace(DENOISER, '')));
      const isCut = spelling && (spelling.swapsHalves || spelling.to.length > 1);
      return piecesOf(name, attributes?.outFeatures, spellings).map(({ name: own, runs }, part): QuantizedLayer => {
        if (!isCut) return { ...layer, name: own };
        return {
          name: own,
          attributes: attributes && runs && { ...attributes, outFeatures: rowsIn(runs) },
          async read(use) {
            const whole = await wholeOf(layer);
            return use(cutRows(whole, piecesOf(name, whole.attributes.outFeatures, spellings)[part]?.runs as Run[]));
          },
        };
      });
    });
  return {
    ...model,
    layers: checkDistinct(layers),
    otherTensors: respellTensors(model.otherTensors, isWanted, spellings),
    verify: (tensor) => model.verify(tensor.file instanceof PieceFile ? tensor.file.stored : tensor),
  };
}
