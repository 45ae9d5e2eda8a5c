/** Choosing tiles by measurement. Every tile that is tried adds in the same order, so no result changes. */
import { checkPath, statIfExists, writeAtomically, writeFully } from '../checkpoint/containers/files.js';
import { readJsonFile } from '../checkpoint/containers/json.js';
import { wrongDevice } from '../core/devices.js';
import { DqError, show, throwIfAborted } from '../core/errors.js';
import { callCuda } from '../core/native.js';
import type { Tile } from '../core/native-cuda.js';
import {
  type AbortOptions,
  checkOptionNames,
  invalid,
  isRecord,
  optionalSignal,
  wholeNumber,
} from '../core/options.js';
import { emptyTensor, Tensor } from '../core/tensor.js';
import { type QLinear, unwrapLayer } from '../layers/qlinear.js';
import { Graph, timeGraph } from './graph.js';

export interface AutotuneOptions extends AbortOptions {
  /** The token counts to tune for. */
  tokens: readonly number[];
  /** A JSON file that keeps the choices, so that a later process need not measure. */
  cache?: string | URL;
}

export interface Autotuned {
  /** How many shapes were timed, and how many were found in the cache. */
  measured: number;
  cached: number;
}

export const TILES: readonly [Tile, Tile] = ['medium', 'large'];
const CACHE_FORMAT = 'dq-kernels tiles';
const CACHE_VERSION = 1;
const PASSES = 5;

/** What names this layer's problem at this size; undefined if only one tile can run it. */
export function tileKey(layer: QLinear, tokens: number): string | undefined {
  return callCuda((cuda) => cuda.tileKey(unwrapLayer('the layer', layer).handle, tokens));
}

/** Runs `work`, which must not be async, with the tile forced. The rule applies afterwards. */
export function withTile<Result>(key: string, tile: Tile, work: () => Result): Result {
  callCuda((cuda) => cuda.preferTile(key, tile));
  try {
    return work();
  } finally {
    callCuda((cuda) => cuda.preferTile(key, undefined));
  }
}

async function readCache(path: string): Promise<Map<string, Tile>> {
  if (((await statIfExists(path))?.size ?? 0) === 0) return new Map();
  const { format, version, tiles } = (await readJsonFile(path)).value;
  if (format !== CACHE_FORMAT)
    throw new DqError('DQ_WRONG_FORMAT', `${show(path)} is not a cache of tiles, so it is left as it is`);
  if (typeof version === 'number' && version > CACHE_VERSION) {
    throw new DqError('DQ_NEWER_FORMAT', `${show(path)} was written by a later dq-kernels`);
  }
  if (!isRecord(tiles) || !Object.values(tiles).every((tile) => TILES.includes(tile as Tile))) {
    throw new DqError(
      'DQ_CORRUPT_FILE',
      `the tiles in ${show(path)} must each be "medium" or "large"; delete the file to tune again`,
    );
  }
  return new Map(Object.entries(tiles as Record<string, Tile>));
}

async function fastestTile(layer: QLinear, tokens: number, key: string, signal?: AbortSignal): Promise<Tile> {
  using x = Tensor.zeros([tokens, layer.inFeatures], 'f16', layer.device);
  using out = emptyTensor([tokens, layer.outFeatures], 'f16', layer.device);
  const times: number[] = [];
  for (const tile of TILES) {
    using graph = withTile(key, tile, () => Graph.capture(() => layer.forwardSync(x, { out })));
    times.push(await timeGraph(graph, PASSES, signal));
  }
  return TILES[times.indexOf(Math.min(...times))] as Tile;
}

/** Times the tiles that can run these layers on their GPUs, and has the process use the fastest for layers of that shape. */
export async function autotune(
  layers: readonly QLinear[] | Readonly<Record<string, QLinear>>,
  options: AutotuneOptions,
): Promise<Autotuned> {
  checkOptionNames(options, ['tokens', 'cache', 'signal'], 'autotune');
  if (!Array.isArray(layers) && !isRecord(layers)) throw invalid('layers', 'an array or an object of layers', layers);
  if (!Array.isArray(options.tokens)) throw invalid('tokens', 'an array of token counts', options.tokens);
  const counts = Array.from(options.tokens, (count) => wholeNumber('each of tokens', count, 0, 2 ** 30));
  const signal = optionalSignal(options.signal);
  const path = options.cache === undefined ? undefined : checkPath(options.cache);
  const problems = new Map<string, [layer: QLinear, tokens: number]>();
  for (const [name, layer] of Object.entries(layers)) {
    if (unwrapLayer(`layer ${show(name)}`, layer).device === 'cpu')
      throw wrongDevice(`layer ${show(name)}`, 'cpu', 'cuda');
    for (const tokens of counts) {
      const key = tileKey(layer, tokens);
      if (key !== undefined) problems.set(key, [layer, tokens]);
    }
  }
  throwIfAborted(signal);

  const cached = path === undefined ? new Map<string, Tile>() : await readCache(path);
  const measured = new Map<string, Tile>();
  for (const [key, [layer, tokens]] of problems) {
    const tile = cached.get(key) ?? (await fastestTile(layer, tokens, key, signal));
    if (!cached.has(key)) measured.set(key, tile);
    callCuda((cuda) => cuda.preferTile(key, tile));
  }
  if (path !== undefined && measured.size > 0) {
    // Read again, since another process may have added to it meanwhile.
    const tiles = Object.fromEntries([...(await readCache(path)), ...measured]);
    const text = `${JSON.stringify({ format: CACHE_FORMAT, version: CACHE_VERSION, tiles }, undefined, 2)}\n`;
    await writeAtomically(path, (file) => writeFully(file, Buffer.from(text), 0));
  }
  return { measured: measured.size, cached: problems.size - measured.size };
}
