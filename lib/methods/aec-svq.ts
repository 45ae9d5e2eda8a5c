/** AEC-SVQ: an INT4 codebook over rotated weights, rounded so as to cancel the errors that the inputs already have. */
import type { Attributes } from '../core/description.js';
import { oneOf, trueOrFalse } from '../core/options.js';
import type { Transform } from './basis.js';
import { stackSample } from './calibration/statistics.js';
import {
  COLUMN_OPTIONS,
  type ColumnOptions,
  checkIterations,
  columnAttributes,
  configureColumns,
  fitColumns,
  type Presets,
} from './columns.js';
import { checkCompensation, trustIn } from './compensation.js';
import { configureFeedback } from './feedback.js';
import { checkTransformIterations, gridOf, LEARNING_SAMPLE_TOKENS } from './learning/reconstruction.js';
import { learnWhitening, startingWhitening, type TransformOptions } from './learning/whitening.js';
import { type CommonOptions, type FitInput, type Method, stageOf, UNQUANTIZED } from './method.js';
import { plainActivations } from './scalar.js';
import { spread } from './spreading.js';

export const UPDATES = ['exact', 'published'] as const;

export interface AecSvqOptions extends CommonOptions, ColumnOptions, TransformOptions {
  method: 'aec-svq';
  /** Picks the longest vectors whose codebook is small beside the layer. Default 2. Not with `vectorLength` or `codeBits`. */
  weightBits?: 1.5 | 2 | 2.5 | 3;
  /** Default 4. 16 leaves them in float. */
  activationBits?: 4 | 5 | 6 | 7 | 8 | 16;
  /** No zero point for the tokens, which lets 4 bits run on INT4 tensor cores. Default false, and always true at 8 bits. */
  symmetric?: boolean;
  /** 'exact' (the default) is the paper's Eq. 26, and 'published' its main update, which drops a term of that. */
  update?: (typeof UPDATES)[number];
}

const PRESETS: Presets = new Map([
  [1.5, [[8], [6], [4]]],
  [2, [[6], [5], [4], [3]]],
  [2.5, [[4], [2]]],
  [3, [[4], [3], [2]]],
]);

/** A dense rotation would cost as much as the layer, so the one that is learned is a Kronecker product. */
async function transformFor(
  input: FitInput,
  { weightBits, activationBits, activationFormat }: Attributes,
  iterations: number,
): Promise<Transform> {
  if (input.transform) return input.transform;
  if (iterations === 0) return spread(input);
  const start = await startingWhitening(input);
  const tokenGrid =
    activationBits === UNQUANTIZED
      ? undefined
      : gridOf(activationBits, start.attributes.width, activationFormat === 'int-zero-point');
  return learnWhitening(input, start, { iterations, staysOrthogonal: true, weightBits, tokenGrid });
}

export const aecSvq: Method<AecSvqOptions> = {
  usualBits: 2,
  options: [...COLUMN_OPTIONS, 'symmetric', 'floatCalibration', 'compensation', 'update', 'transformIterations'],
  configure(options) {
    const {
      activationBits = 4,
      symmetric = false,
      compensation = 'auto',
      update = 'exact',
      transformIterations = 0,
    } = options;
    const iterations = checkTransformIterations(transformIterations);
    oneOf('activationBits', activationBits, [4, 5, 6, 7, 8, UNQUANTIZED]);
    const activation = plainActivations(
      activationBits,
      trueOrFalse('symmetric', symmetric) || activationBits === 8 ? 'int' : 'int-zero-point',
    );
    const strength = compensation === 'adaptive' ? compensation : checkCompensation(options);
    const settings = {
      scalesEachRow: true,
      iterations: checkIterations(options),
      strength: typeof strength === 'number' ? strength : undefined,
      exact: oneOf('update', update, UPDATES) === 'exact',
    };
    const shapeFor = configureColumns(options, PRESETS, 4);
    const hessian = configureFeedback(options, 'optional');
    return {
      tokens: iterations > 0 ? 'required' : 'optional',
      sampleTokens: iterations > 0 ? LEARNING_SAMPLE_TOKENS : undefined,
      gram: 'optional',
      usesDrift: compensation !== 0,
      async fit(input) {
        const { inFeatures, outFeatures, statistics } = input;
        const shape = { ...shapeFor(inFeatures * outFeatures), codewordBits: 4 } as const;
        const attributes = { ...columnAttributes('aec-svq', input, shape, activationBits), ...activation.attributes };
        const learning = iterations > 0 ? 0.6 : 0;
        const transform = await transformFor(stageOf(input, 0, learning), attributes, iterations);
        return fitColumns(
          stageOf(input, learning, 1),
          { attributes: { ...attributes, ...transform.attributes }, tensors: transform.tensors },
          {
            ...settings,
            ...(statistics && { sample: stackSample(statistics), drift: statistics.drift }),
            trust: statistics && strength === 'auto' ? trustIn(statistics) : 1,
          },
          hessian.of(input),
        );
      },
    };
  },
};
