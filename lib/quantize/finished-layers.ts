/** Keeps slow layers in a folder as they finish, so that a run that was cut off need not fit them again. */
import { createHash } from 'node:crypto';
import { mkdir, readdir, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { CheckpointReader } from '../checkpoint/containers/checkpoint-reader.js';
import { writeCheckpoint } from '../checkpoint/containers/checkpoint-writer.js';
import { statIfExists, withFileErrors } from '../checkpoint/containers/files.js';
import { withFile } from '../checkpoint/containers/safetensors-reader.js';
import type { Description } from '../core/description.js';
import { codeOf, messageOf } from '../core/errors.js';
import { VERSION } from '../core/info.js';
import { bytesOf } from '../core/memory.js';

const SLOW_MS = 2000;
/** An entry, or what a hard kill left of one. */
const OWN_FILE = /^([0-9a-f]{64}\.safetensors|\.dq-[0-9a-f]+\.tmp)$/;

/** Covers every array's bytes and all other values, however they nest. */
export function digestOf(inputs: unknown): string {
  const hash = createHash('sha256');
  const outline = JSON.stringify([VERSION, inputs], (key, value) => {
    if (key === 'signal') return undefined;
    if (!ArrayBuffer.isView(value)) return value;
    // In pieces, since one update takes at most 2 GiB.
    for (let start = 0; start < value.byteLength; start += 2 ** 30)
      hash.update(bytesOf(value).subarray(start, start + 2 ** 30));
    return value.byteLength;
  });
  return hash.update(outline).digest('hex');
}

/** The folder only saves time, so a run goes on if it is deleted or cannot be written. */
export async function keepIn(folder: string, write: () => Promise<unknown>): Promise<void> {
  try {
    await withFileErrors('write', folder, () => mkdir(folder, { recursive: true }));
    await write();
  } catch (error) {
    if (codeOf(error) === 'DQ_IO') process.emitWarning(`this run may not be resumable: ${messageOf(error)}`);
    else if (codeOf(error) !== 'DQ_NOT_FOUND') throw error;
  }
}

export class FinishedLayers {
  /** How many layers were taken from the folder. */
  reused = 0;
  readonly #folder: string;
  readonly #slowMs: number;

  constructor(folder: string, slowMs = SLOW_MS) {
    this.#folder = folder;
    this.#slowMs = slowMs;
  }

  /** The result of `make`, which must depend on `inputs` alone. An entry is named by their digest, so none is ever stale. */
  async through(
    inputs: unknown,
    signal: AbortSignal | undefined,
    make: () => Promise<Description>,
  ): Promise<Description> {
    const pathOf = (): string => join(this.#folder, `${digestOf(inputs)}.safetensors`);
    const known = (await statIfExists(this.#folder).catch(() => undefined)) && pathOf();
    const kept = known && (await readEntry(known, signal));
    if (kept) {
      this.reused++;
      return kept;
    }
    const started = performance.now();
    const description = await make();
    if (performance.now() - started >= this.#slowMs)
      await keepIn(this.#folder, () =>
        writeCheckpoint(known ?? pathOf(), {}, (sink) => sink.addLayer('layer', description)),
      );
    return description;
  }

  /** Once the output is whole. Files that are not ours stay, and the folder with them. */
  async remove(): Promise<void> {
    const names = await readdir(this.#folder).catch(() => []);
    await Promise.allSettled(names.filter((name) => OWN_FILE.test(name)).map((name) => rm(join(this.#folder, name))));
    await rmdir(this.#folder).catch(() => {});
  }
}

/** Undefined for one that is absent or damaged. */
async function readEntry(path: string, signal: AbortSignal | undefined): Promise<Description | undefined> {
  try {
    return await withFile(path, async (file) => {
      const reader = new CheckpointReader(file);
      return reader.layers[0] && reader.withDescription(reader.layers[0], signal, (description) => description);
    });
  } catch (error) {
    if (codeOf(error) === 'DQ_ABORTED') throw error;
    return undefined;
  }
}
