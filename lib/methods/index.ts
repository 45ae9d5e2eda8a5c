/** The table of methods, and the checks that they share. */
import { DqError, show } from '../core/errors.js';
import { checkOptionNames, invalid, isRecord, oneOf, optionalSignal, wholeNumber } from '../core/options.js';
import { checkTensor, snapshot, type Tensor } from '../core/tensor.js';
import type { Fitted, Method } from './method.js';
import { type OrbitQuantOptions, orbitquant } from './orbitquant/index.js';
import { type RtnOptions, rtn } from './rtn.js';

export type QuantizeOptions = OrbitQuantOptions | RtnOptions;

const METHODS = { orbitquant, rtn };
export const METHOD_NAMES = Object.keys(METHODS) as (keyof typeof METHODS)[];

const COMMON_OPTIONS = ['method', 'bias', 'seed', 'signal', 'onProgress'];
/** The same as kMaxFeatures in native/core/layer_spec.h. */
const MAX_FEATURES = 2 ** 22;

export function checkWeightShape(shape: readonly number[]): { outFeatures: number; inFeatures: number } {
  const [outFeatures, inFeatures] = shape;
  if (shape.length !== 2 || !outFeatures || !inFeatures) {
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `the weight must have shape [outFeatures, inFeatures], neither 0, got ${show(shape)}`,
    );
  }
  if (Math.max(outFeatures, inFeatures) > MAX_FEATURES) {
    throw new DqError('DQ_LIMIT_EXCEEDED', `a layer has at most ${MAX_FEATURES} features a side, got ${show(shape)}`);
  }
  return { outFeatures, inFeatures };
}

function checkBias(bias: Tensor, outFeatures: number): void {
  if (bias.shape.length !== 1 || bias.shape[0] !== outFeatures) {
    throw new DqError('DQ_SHAPE_MISMATCH', `bias must have shape [${outFeatures}], got ${show(bias.shape)}`);
  }
  const values = bias.toFloat32Array();
  const index = values.findIndex((value) => !Number.isFinite(value));
  if (index >= 0) throw new DqError('DQ_NON_FINITE', `bias[${index}] is ${values[index]}`);
}

/** Quantizes a weight that no user code can reach. */
export type Quantizer = (weight: Tensor) => Promise<Fitted>;

/** Checks the options, and takes a copy of the bias. */
export function configureQuantizer(options: QuantizeOptions): Quantizer {
  if (!isRecord(options)) throw invalid('the options of quantize', 'an object', options);
  const { method: name = 'orbitquant', seed = 0, onProgress } = options as QuantizeOptions;
  const method = METHODS[oneOf('method', name, METHOD_NAMES)] as Method<QuantizeOptions>;
  checkOptionNames(options, [...COMMON_OPTIONS, ...method.options], `method ${show(name)}`);
  wholeNumber('seed', seed, 0, 2 ** 32 - 1);
  if (onProgress !== undefined && typeof onProgress !== 'function')
    throw invalid('onProgress', 'a function', onProgress);
  const signal = optionalSignal(options.signal);
  const fitWeight = method.configure(options);
  const bias = options.bias === undefined ? undefined : snapshot(checkTensor('bias', options.bias));

  return async (weight) => {
    const features = checkWeightShape(weight.shape);
    if (bias) checkBias(bias, features.outFeatures);
    const { description, weightError } = await fitWeight({ weight, ...features, seed, signal, onProgress });
    onProgress?.(1);
    return { description: { ...description, tensors: { ...description.tensors, ...(bias && { bias }) } }, weightError };
  };
}
