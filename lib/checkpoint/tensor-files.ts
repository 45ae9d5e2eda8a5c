import { DqError, show, throwIfAborted } from '../core/errors.js';
import { type AbortOptions, checkOptionNames, optionalPatterns, optionalSignal } from '../core/options.js';
import { emptyTensor, type Tensor } from '../core/tensor.js';
import { checkPath } from './containers/files.js';
import { compilePattern } from './names.js';
import { openQuantized } from './quantized-model.js';
import { companionsOf } from './sources/companions.js';
import { type SourceTensor, withModel } from './sources/source-model.js';
import { isFloat, readFloatTensor, WeightReader } from './sources/weight-reader.js';

export interface LoadTensorsOptions extends AbortOptions {
  /** Patterns, as `quantize --include` takes them. Only the tensors that match are read. */
  include?: readonly string[];
}

/** A weight of three dimensions is a stack of experts, each with scales of its own. */
async function readScaled(weight: SourceTensor, scale: SourceTensor, config: string | undefined): Promise<Tensor> {
  const reader = new WeightReader(config);
  const result = emptyTensor(weight.shape, 'f32');
  const experts = weight.shape.length === 3 && scale.shape.length === 3 ? Array(weight.shape[0]).keys() : [undefined];
  for (const expert of experts) {
    const { data } = (await reader.read({ weight, scale, expert, transposed: false, bias: undefined })).weight;
    result.data.set(data, (expert ?? 0) * data.length);
  }
  return result;
}

/**
 * Reads the float tensors that belong to no quantized layer, such as norms and embeddings, from anything that
 * `loadLayers` opens or from a float model. An FP8 weight comes back as f32, with its scale applied.
 */
export async function loadTensors(
  path: string | URL,
  options: LoadTensorsOptions = {},
): Promise<Record<string, Tensor>> {
  checkOptionNames(options, ['include', 'signal'], 'loadTensors');
  const include = optionalPatterns('include', options.include);
  const signal = optionalSignal(options.signal);
  throwIfAborted(signal);
  return withModel(checkPath(path), { signal }, async (model) => {
    const quantized = await openQuantized(model, { signal });
    const stored = new Map(
      Array.from(quantized?.otherTensors ?? model.tensors.values(), (tensor) => [tensor.name, tensor]),
    );
    const all = [...stored.values()]
      .filter(isFloat)
      .map((weight) => ({ weight, scale: companionsOf(stored, weight).scale }));
    const scales = new Set(all.map(({ scale }) => scale));
    const patterns = include?.map(compilePattern);
    const chosen = all.filter(
      ({ weight }) => !scales.has(weight) && (patterns?.some((pattern) => pattern.test(weight.name)) ?? true),
    );
    const unmatched = include?.find((_, index) => !chosen.some(({ weight }) => patterns?.[index]?.test(weight.name)));
    if (unmatched !== undefined)
      throw new DqError('DQ_NOT_FOUND', `${show(model.label)} has no float tensor that matches ${show(unmatched)}`);

    const tensors: [string, Tensor][] = [];
    for (const { weight, scale } of chosen) {
      throwIfAborted(signal);
      for (const part of [weight, scale]) if (part) await quantized?.verify(part);
      const read = scale ? readScaled(weight, scale, await (quantized ?? model).readConfig()) : readFloatTensor(weight);
      tensors.push([weight.name, await read]);
    }
    return Object.fromEntries(tensors);
  });
}
