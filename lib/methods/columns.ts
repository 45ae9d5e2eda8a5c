/** What the methods and importers with codebooks along columns share. */
import type { Attributes, ColumnShape, Description, Features } from '../core/description.js';
import type { ColumnSettings } from '../core/native.js';
import { oneOf, wholeNumber } from '../core/options.js';
import type { Feedback } from './feedback.js';
import type { FitInput } from './method.js';
import { explicitShape, fitVectors, rateOf, unfillable, vectorAttributes, zeroTensor } from './vectors.js';

/** The limits are those of native/formats/column_codebooks.h. */
export const MAX_COLUMN_LENGTH = 16;
export const MAX_COLUMN_GROUPS = 256;
export const MAX_CODE_BITS = 16;
/** A preset's codebooks should take no more than this many bits for each weight. */
const MAX_OVERHEAD = 0.125;

export interface ColumnOptions {
  /** Outputs in a codeword, from 1 to 16. Default 6. */
  vectorLength?: number;
  /** Of an index, from 1 to 16. Default 12. */
  codeBits?: number;
  /** The most rounds of k-means. Default 25. */
  iterations?: number;
  /** Added to the Gram matrix's diagonal, as a share of its mean. Default 0.01. */
  damping?: number;
}

export const COLUMN_OPTIONS = [
  'weightBits',
  'activationBits',
  'vectorLength',
  'codeBits',
  'iterations',
  'damping',
] as const;

export function checkIterations({ iterations = 25 }: ColumnOptions): number {
  return wholeNumber('iterations', iterations, 0, 1000);
}

/** Vector lengths, longest first, and how many codebooks share the rate. */
export type Presets = ReadonlyMap<number, readonly (readonly [vectorLength: number, codebooks?: 2])[]>;

/** The shape that was asked for, or else the rate's longest vectors whose codebooks are small beside the layer. */
export function configureColumns(
  { weightBits, vectorLength, codeBits, residualBits }: ColumnOptions & { weightBits?: number; residualBits?: number },
  presets: Presets,
  entryBits: number,
): (weightsPerCodebook: number) => ColumnShape {
  const given = explicitShape(
    weightBits,
    { vectorLength, codeBits, residualBits },
    { vectorLength: 6, codeBits: 12, residualBits: 0 },
  );
  if (given) {
    const shape = {
      vectorLength: wholeNumber('vectorLength', given.vectorLength, 1, MAX_COLUMN_LENGTH),
      codeBits: wholeNumber('codeBits', given.codeBits, 1, MAX_CODE_BITS),
      ...(wholeNumber('residualBits', given.residualBits, 0, MAX_CODE_BITS) > 0 && { residualBits }),
    };
    return () => shape;
  }
  const rate = oneOf('weightBits', weightBits === undefined ? 2 : weightBits, [...presets.keys()]);
  const shapes = (presets.get(rate) ?? []).map(([length, count = 1]): ColumnShape => {
    const bits = (rate * length) / count;
    return { vectorLength: length, codeBits: bits, ...(count === 2 && { residualBits: bits }) };
  });
  const sizeOf = (shape: ColumnShape): number =>
    entryBits * shape.vectorLength * 2 ** shape.codeBits * (shape.residualBits ? 2 : 1);
  return (weights) => shapes.find((shape) => sizeOf(shape) <= MAX_OVERHEAD * weights) ?? (shapes.at(-1) as ColumnShape);
}

export function columnAttributes(
  method: string,
  features: Features,
  shape: ColumnShape,
  activationBits: number,
): Attributes {
  const weightBits = rateOf(shape.codeBits + (shape.residualBits ?? 0), shape.vectorLength);
  return vectorAttributes(method, features, { weightFormat: 'columns', weightBits, ...shape }, activationBits);
}

export function fitColumns(
  input: FitInput,
  unfitted: Description,
  settings: ColumnSettings,
  feedback: Feedback | undefined,
): Promise<Description> {
  const {
    outFeatures,
    width,
    vectorLength = 1,
    codeBits = 0,
    residualBits = 0,
    columnGroups = 1,
    codewordBits,
  } = unfitted.attributes;
  const { outlierColumns = 0, outlierLength = 1, outlierBits = 0 } = unfitted.attributes;
  const strips = Math.ceil(outFeatures / vectorLength);
  const columns = width - outlierColumns;
  const vectors = strips * Math.ceil(columns / columnGroups);
  for (const [name, bits] of Object.entries({ codeBits, residualBits })) {
    const most = Math.floor(Math.log2(vectors));
    if (bits > most)
      throw unfillable(
        bits,
        vectors,
        vectorLength,
        most > 0 ? `vectorLength: ${vectorLength} with ${name}: ${most} or fewer` : undefined,
      );
  }
  return fitVectors(input, (addon) => addon.fitColumnsJob, unfitted, settings, feedback, {
    codes: zeroTensor('u8', strips, Math.ceil((columns * (codeBits + residualBits)) / 8)),
    codebooks: codewordBits
      ? zeroTensor('u8', (2 ** codeBits * vectorLength) / 2)
      : zeroTensor('f16', columnGroups, 2 ** codeBits, vectorLength),
    ...(residualBits > 0 && { residual_codebooks: zeroTensor('f16', columnGroups, 2 ** residualBits, vectorLength) }),
    ...(outlierColumns > 0 && {
      outlier_codes: zeroTensor(
        'u8',
        Math.ceil(outFeatures / outlierLength),
        Math.ceil((outlierColumns * outlierBits) / 8),
      ),
      outlier_codebooks: zeroTensor('f16', 1, 2 ** outlierBits, outlierLength),
    }),
  });
}
