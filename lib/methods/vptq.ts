/** VPTQ: GPTQ's error feedback, with each column cut into vectors that take their nearest codeword. */
import { type ColumnShape, indexVector } from '../core/description.js';
import { DqError } from '../core/errors.js';
import { invalid, numberBetween, trueOrFalse, wholeNumber } from '../core/options.js';
import { channelsByCost, equalizingFactors, smoothTensor } from './channel-scales.js';
import {
  COLUMN_OPTIONS,
  type ColumnOptions,
  checkIterations,
  columnAttributes,
  configureColumns,
  fitColumns,
  MAX_COLUMN_GROUPS,
  type Presets,
} from './columns.js';
import { configureFeedback } from './feedback.js';
import type { CommonOptions, Method } from './method.js';
import { configureSpreading, type SpreadingOptions, spread } from './spreading.js';
import { type VectorOptions, vectorActivationBits } from './vectors.js';

export interface VptqOptions extends CommonOptions, VectorOptions, SpreadingOptions, ColumnOptions {
  method: 'vptq';
  /** Picks the longest vectors whose codebook is small beside the layer. Default 2. Not with `vectorLength`, `codeBits` or `residualBits`. */
  weightBits?: 1.5 | 2 | 2.5 | 3 | 4;
  /** Of the index into a second codebook, for what the first leaves. Default 0. */
  residualBits?: number;
  /** How many groups of columns get codebooks of their own. Default 1. */
  columnGroups?: number;
  /** The share of the columns, those where errors cost most, that get a finer codebook. Default 0. */
  outliers?: number;
  /** Give each column and each row a scale. Default true. */
  normalize?: boolean;
}

const PRESETS: Presets = new Map([
  [1.5, [[8], [6], [4]]],
  [2, [[6], [5], [4], [3]]],
  [2.5, [[4], [2]]],
  [3, [[4], [3], [2]]],
  [4, [[6, 2], [3], [2]]],
]);

/** The paper's 12 bits for 4 weights where that is finer than the rest and has eight vectors for each entry. */
function outlierShape(
  outlierColumns: number,
  rows: number,
  { vectorLength, codeBits, residualBits = 0 }: ColumnShape,
): Partial<ColumnShape> {
  const rate = Math.min(Math.ceil((codeBits + residualBits) / vectorLength) + 1, 8);
  const fits = (length: number): boolean =>
    rate * length <= 12 && 8 * 2 ** (rate * length) <= outlierColumns * Math.ceil(rows / length);
  const outlierLength = [4, 3, 2].find(fits) ?? 1;
  return { outlierColumns, outlierLength, outlierBits: rate * outlierLength };
}

export const vptq: Method<VptqOptions> = {
  usualBits: 2,
  options: [...COLUMN_OPTIONS, 'residualBits', 'columnGroups', 'outliers', 'normalize', 'rotation'],
  configure(options) {
    const { columnGroups = 1, outliers = 0, normalize = true } = options;
    const activationBits = vectorActivationBits(options);
    wholeNumber('columnGroups', columnGroups, 1, MAX_COLUMN_GROUPS);
    numberBetween('outliers', outliers, 0, 0.5);
    const settings = { scalesEachRow: trueOrFalse('normalize', normalize), iterations: checkIterations(options) };
    const shapeFor = configureColumns(options, PRESETS, 16);
    const rotates = configureSpreading(options);
    // After a rotation all columns are alike, so there would be nothing to sort them by.
    const sorts = outliers > 0 || columnGroups > 1;
    if (sorts && options.rotation === 'rpbh')
      throw invalid('rotation, with outliers or columnGroups,', '"none"', 'rpbh');
    const hessian = configureFeedback(options, 'optional');
    return {
      tokens: 'optional',
      gram: 'optional',
      async fit(input) {
        const outlierColumns = Math.min(Math.ceil(outliers * input.inFeatures), input.inFeatures - 1);
        const columns = input.inFeatures - outlierColumns;
        if (columnGroups > columns)
          throw new DqError(
            'DQ_INVALID_ARGUMENT',
            `columnGroups is ${columnGroups}, but the layer has ${columns} columns to share out`,
          );
        const main = shapeFor((columns * input.outFeatures) / columnGroups);
        const shape = {
          ...main,
          ...(columnGroups > 1 && { columnGroups }),
          ...(outlierColumns > 0 && outlierShape(outlierColumns, input.outFeatures, main)),
        };
        const attributes = columnAttributes('vptq', input, shape, activationBits);
        if (!sorts && rotates(input)) {
          const transform = await spread(input, normalize);
          const unfitted = { ...transform, attributes: { ...attributes, ...transform.attributes } };
          return fitColumns(input, unfitted, settings, hessian.of(input));
        }
        const factors = normalize ? await equalizingFactors(input) : undefined;
        const tensors = {
          ...(factors && { smooth: smoothTensor(factors) }),
          ...((outlierColumns > 0 || columnGroups > 1) && { order: indexVector(await channelsByCost(input, factors)) }),
        };
        return fitColumns(input, { attributes, tensors }, settings, hessian.of(input));
      },
    };
  },
};
