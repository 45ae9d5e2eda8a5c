/** The table of methods, and the checks that they share. */
import { type Description, vector, type Window, withTensors } from '../core/description.js';
import { DqError, show } from '../core/errors.js';
import { checkOptionNames, invalid, isRecord, oneOf, optionalCallback, optionalSignal } from '../core/options.js';
import { checkFinite, checkTensor, floatsOf, snapshot, Tensor } from '../core/tensor.js';
import { tapsOf, toChannelsLast } from '../ops/linear/window.js';
import { checkMatrixFinite } from '../ops/matrices.js';
import { type AecSvqOptions, aecSvq } from './aec-svq.js';
import { type AqlmOptions, aqlm } from './aqlm.js';
import { type AquaticDiffOptions, aquaticDiff } from './aquatic-diff.js';
import type { Transform } from './basis.js';
import { withDeadChannelsRevived } from './calibration/dead-channels.js';
import { Calibration, statisticsOf } from './calibration/index.js';
import { inPatches } from './calibration/patches.js';
import {
  type CalibrationSource,
  checkTokenShape,
  emptyCalibration,
  gatherFrom,
  type Statistics,
  type StatisticsNeeded,
  tokenCount,
} from './calibration/statistics.js';
import { COMPENSATION_OPTIONS, checkCompensation, retarget } from './compensation.js';
import { type DilateQuantOptions, dilatequant } from './dilatequant.js';
import { type GlvqOptions, glvq } from './glvq.js';
import { type LiftUqOptions, liftuq } from './liftuq/index.js';
import { type ConfiguredMethod, checkSeed, type Demand, MAX_FEATURES, type Method } from './method.js';
import { type OrbitQuantOptions, orbitquant } from './orbitquant/index.js';
import { type PermuQuantOptions, permuquant } from './permuquant.js';
import { type RobuQOptions, robuq } from './robuq.js';
import { type GptqOptions, gptq, type RtnOptions, rtn } from './rtn.js';
import { type SvdQuantOptions, svdquant } from './svdquant.js';
import { type TcaDitOptions, tcaDit } from './tca-dit/index.js';
import { type VptqOptions, vptq } from './vptq.js';

export type QuantizeOptions =
  | OrbitQuantOptions
  | RtnOptions
  | GptqOptions
  | SvdQuantOptions
  | PermuQuantOptions
  | RobuQOptions
  | TcaDitOptions
  | DilateQuantOptions
  | AqlmOptions
  | AquaticDiffOptions
  | VptqOptions
  | LiftUqOptions
  | GlvqOptions
  | AecSvqOptions;

const METHODS = {
  orbitquant,
  rtn,
  gptq,
  svdquant,
  permuquant,
  robuq,
  'tca-dit': tcaDit,
  dilatequant,
  aqlm,
  'aquatic-diff': aquaticDiff,
  vptq,
  liftuq,
  glvq,
  'aec-svq': aecSvq,
};
export const METHOD_NAMES = Object.keys(METHODS) as (keyof typeof METHODS)[];

/** The names of a method's own options. */
export function optionsOf(method: keyof typeof METHODS): readonly string[] {
  const { options } = METHODS[method];
  // Whatever is damped feeds errors back, and so can cancel those of its inputs too.
  return options.includes('damping') ? [...new Set([...options, ...COMPENSATION_OPTIONS])] : options;
}

export function weightBitsOf({ method = 'orbitquant', weightBits }: QuantizeOptions): number {
  return weightBits ?? METHODS[method].usualBits ?? 4;
}

const COMMON_OPTIONS = ['method', 'bias', 'calibration', 'seed', 'signal', 'onProgress'];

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

export function checkBias(bias: Tensor, outFeatures: number): void {
  if (bias.shape.length !== 1 || bias.shape[0] !== outFeatures) {
    throw new DqError('DQ_SHAPE_MISMATCH', `bias must have shape [${outFeatures}], got ${show(bias.shape)}`);
  }
  checkFinite('bias', bias.toFloat32Array());
}

/** Adds a bias to a description, and to any that it has. */
export function addBias(description: Description, bias: Tensor | undefined): Description {
  if (bias === undefined) return description;
  checkBias(bias, description.attributes.outFeatures);
  const own = description.tensors.bias && floatsOf(description.tensors.bias);
  return withTensors(description, {
    bias: own
      ? vector(
          'f32',
          bias.toFloat32Array().map((value, row) => value + (own[row] as number)),
        )
      : bias,
  });
}

/** A copy, with a convolution's channels last. */
function takeInputs(name: string, inputs: Tensor, window: Window | undefined): Tensor {
  const { shape } = checkTensor(name, inputs);
  if (window === undefined) return snapshot(inputs);
  if (shape.length === 4) return toChannelsLast(inputs);
  throw new DqError(
    'DQ_SHAPE_MISMATCH',
    `${name} must have shape [count, inChannels, height, width], got ${show(shape)}`,
  );
}

function takeFloatCalibration(options: QuantizeOptions, window: Window | undefined): Tensor | undefined {
  const { calibration, floatCalibration } = options;
  if (floatCalibration === undefined) return undefined;
  const { shape } = checkTensor('floatCalibration', floatCalibration);
  if (!(calibration instanceof Tensor)) throw invalid('calibration, with floatCalibration,', 'a Tensor', calibration);
  if (shape.join() === calibration.shape.join()) return takeInputs('floatCalibration', floatCalibration, window);
  throw new DqError(
    'DQ_SHAPE_MISMATCH',
    `floatCalibration must have calibration's shape, ${show(calibration.shape)}, got ${show(shape)}`,
  );
}

/** Takes what the option holds now. The result checks it against a layer, whether or not the method uses it. */
function takeCalibration(
  options: QuantizeOptions,
  window: Window | undefined,
): (inFeatures: number) => Promise<CalibrationSource | undefined> {
  const { calibration, seed, signal } = options;
  const floatTokens = takeFloatCalibration(options, window);
  if (calibration === undefined) return async () => undefined;
  if (calibration instanceof Calibration) {
    const statistics = statisticsOf('calibration', calibration);
    return async (inFeatures) => {
      checkTokenShape([tokenCount(await statistics), calibration.inFeatures], inFeatures);
      return () => statistics;
    };
  }
  if (!(calibration instanceof Tensor)) throw invalid('calibration', 'a Tensor or a Calibration', calibration);
  const tokens = takeInputs('calibration', calibration, window);
  return async (inFeatures) => {
    checkTokenShape(tokens.shape, inFeatures / tapsOf(window ?? {}));
    await checkMatrixFinite('calibration', tokens, signal);
    if (floatTokens) await checkMatrixFinite('floatCalibration', floatTokens, signal);
    return gatherFrom(inFeatures, () => inPatches({ tokens, floatTokens }, window, 1, signal), { seed, signal });
  };
}

export function missingCalibration({ method = 'orbitquant' }: QuantizeOptions, remedy: string): DqError {
  return new DqError(
    'DQ_INVALID_ARGUMENT',
    `method ${show(method)} needs calibration data with these options; ${remedy}`,
  );
}

function statisticsNeededBy({ gram, sampleTokens }: ConfiguredMethod): StatisticsNeeded {
  return { gram: gram !== 'unused', sampleTokens };
}

async function gatherStatistics(
  method: ConfiguredMethod,
  source: CalibrationSource,
  inFeatures: number,
): Promise<Statistics> {
  const statistics = await source(statisticsNeededBy(method));
  if (tokenCount(statistics) === 0) throw emptyCalibration();
  checkTokenShape([statistics.inFeatures], inFeatures);
  if (method.gram === 'required' && statistics.gram === undefined) {
    throw new DqError(
      'DQ_INVALID_ARGUMENT',
      'error feedback needs the Gram matrix, and this calibration was gathered with gram: false',
    );
  }
  return withDeadChannelsRevived(statistics);
}

export interface Quantizer {
  /** What it does with calibration data. */
  readonly calibration: Demand;
  readonly needs: StatisticsNeeded;
  readonly usesDrift: boolean;
  readonly usesSteps: boolean;
  /** No user code may reach the weight. `source` stands in for the option `calibration`. */
  quantize(weight: Tensor, source?: CalibrationSource, transform?: Transform): Promise<Description>;
}

/** Checks the options, and takes a copy of the bias and the calibration data. With a window, it makes convolutions. */
export function configureQuantizer(options: QuantizeOptions, window?: Window): Quantizer {
  if (!isRecord(options)) throw invalid('the options of quantize', 'an object', options);
  const { method: name = 'orbitquant', seed = 0, onProgress } = options as QuantizeOptions;
  const paper = METHODS[oneOf('method', name, METHOD_NAMES)] as Method<QuantizeOptions>;
  checkOptionNames(options, [...COMMON_OPTIONS, ...optionsOf(name)], `method ${show(name)}`);
  checkSeed(seed);
  optionalCallback('onProgress', onProgress);
  const signal = optionalSignal(options.signal);
  const method = paper.configure(options);
  if (method.usesDrift === undefined) checkCompensation(options);
  const bias = options.bias === undefined ? undefined : snapshot(checkTensor('bias', options.bias));
  // A method that knows of the drift cancels it in its own way.
  const compensation =
    method.usesDrift === undefined && method.gram !== 'unused' && !method.usesSteps ? checkCompensation(options) : 0;
  const ownSource = takeCalibration(options, window);

  return {
    calibration: method.tokens,
    needs: statisticsNeededBy(method),
    usesSteps: method.usesSteps ?? false,
    usesDrift: method.usesDrift ?? compensation !== 0,
    async quantize(weight, given, transform) {
      const features = checkWeightShape(weight.shape);
      if (bias) checkBias(bias, features.outFeatures);
      const source = given ?? (await ownSource(features.inFeatures));
      if (!source && method.tokens === 'required')
        throw missingCalibration({ method: name }, "pass the layer's inputs as calibration");
      await checkMatrixFinite('weight', weight, signal);
      const statistics =
        source && method.tokens !== 'unused' ? await gatherStatistics(method, source, features.inFeatures) : undefined;
      const description = await method.fit({
        weight: await retarget(weight, statistics, compensation, signal),
        ...features,
        taps: tapsOf(window ?? {}),
        seed,
        statistics,
        transform,
        signal,
        onProgress,
      });
      onProgress?.(1);
      return addBias({ ...description, attributes: { ...description.attributes, ...window } }, bias);
    },
  };
}
