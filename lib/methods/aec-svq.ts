/** AEC-SVQ: an INT4 codebook over rotated weights, rounded so as to cancel the errors that the inputs already have. */
import { numberBetween, oneOf, trueOrFalse } from '../core/options.js';
import type { Tensor } from '../core/tensor.js';
import { stackSample } from './calibration/statistics.js';
import { balancingFactors } from './channel-scales.js';
import {
  COLUMN_OPTIONS,
  type ColumnOptions,
  checkIterations,
  columnAttributes,
  configureColumns,
  fitColumns,
  type Presets,
} from './columns.js';
import { configureFeedback } from './feedback.js';
import { type CommonOptions, type Method, UNQUANTIZED } from './method.js';
import { hadamardRotation } from './rotations.js';
import { plainActivations } from './scalar.js';

export const UPDATES = ['exact', 'published'] as const;

export interface AecSvqOptions extends CommonOptions, ColumnOptions {
  method: 'aec-svq';
  /** Picks the longest vectors whose codebook is small beside the layer. Default 2. Not with `vectorLength` or `codeBits`. */
  weightBits?: 1.5 | 2 | 2.5 | 3;
  /** Default 4. 16 leaves them in float. */
  activationBits?: 4 | 5 | 6 | 7 | 8 | 16;
  /** No zero point for the tokens, which lets 4 bits run on INT4 tensor cores. Default false, and always true at 8 bits. */
  symmetric?: boolean;
  /** The float model's inputs for the tokens of `calibration`, which must then be a Tensor of the quantized model's. */
  floatCalibration?: Tensor;
  /** How much of the inputs' error to cancel, from 0 to 1. Default 'adaptive', which chooses for each column. */
  compensation?: number | 'adaptive';
  /** 'exact' (the default) is the paper's Eq. 26, and 'published' its main update, which drops a term of that. */
  update?: (typeof UPDATES)[number];
}

const PRESETS: Presets = new Map([
  [1.5, [[8], [6], [4]]],
  [2, [[6], [5], [4], [3]]],
  [2.5, [[4], [2]]],
  [3, [[4], [3], [2]]],
]);

export const aecSvq: Method<AecSvqOptions> = {
  options: [...COLUMN_OPTIONS, 'symmetric', 'floatCalibration', 'compensation', 'update'],
  configure(options) {
    const { activationBits = 4, symmetric = false, compensation = 'adaptive', update = 'exact' } = options;
    oneOf('activationBits', activationBits, [4, 5, 6, 7, 8, UNQUANTIZED]);
    const activation = plainActivations(
      activationBits,
      trueOrFalse('symmetric', symmetric) || activationBits === 8 ? 'int' : 'int-zero-point',
    );
    const settings = {
      scalesEachRow: true,
      iterations: checkIterations(options),
      strength:
        compensation === 'adaptive' ? undefined : numberBetween('compensation, if not "adaptive",', compensation, 0, 1),
      exact: oneOf('update', update, UPDATES) === 'exact',
    };
    const shapeFor = configureColumns(options, PRESETS, 4);
    const hessian = configureFeedback(options, 'optional');
    return {
      tokens: 'optional',
      gram: 'optional',
      usesDrift: compensation !== 0,
      async fit(input) {
        const { inFeatures, outFeatures, statistics } = input;
        const rotation = hadamardRotation('rpbh', inFeatures, input.seed);
        const shape = { ...shapeFor(inFeatures * outFeatures), codewordBits: 4 } as const;
        const unfitted = {
          attributes: {
            ...columnAttributes('aec-svq', input, shape, activationBits),
            ...rotation.attributes,
            ...activation.attributes,
          },
          tensors: { ...rotation.tensors, ...(await balancingFactors(input)) },
        };
        return fitColumns(
          input,
          unfitted,
          { ...settings, sample: statistics && stackSample(statistics), drift: statistics?.drift },
          hessian.of(input),
        );
      },
    };
  },
};
