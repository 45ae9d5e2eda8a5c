import { DqError } from '../../core/errors.js';
import {
  type AbortOptions,
  checkOptionNames,
  invalid,
  isRecord,
  oneOf,
  optionalPatterns,
  optionalSignal,
} from '../../core/options.js';

/** For what other tools' files leave unsaid. */
export interface ImportOptions extends AbortOptions {
  /** Patterns for the Nunchaku INT4 layers that follow a GELU, in place of the built-in names. */
  unsignedLayers?: readonly string[];
  /** [outFeatures, inFeatures] by layer name, in place of what the padding suggests. */
  shapes?: Readonly<Record<string, readonly [number, number]>>;
  /** For GPTQ, AWQ, AQLM and VPTQ layers: 8 runs them on the fast integer kernels. Default 16, which is exact. For GGUF the default is 8. */
  activationBits?: 8 | 16;
}

export function checkImportOptions(options: ImportOptions, owner: string): void {
  checkOptionNames(options, ['signal', 'unsignedLayers', 'shapes', 'activationBits'], owner);
  if (options.activationBits !== undefined) oneOf('activationBits', options.activationBits, [8, 16]);
  optionalSignal(options.signal);
  const { unsignedLayers, shapes = {} } = options;
  optionalPatterns('unsignedLayers', unsignedLayers);
  const isShape = (shape: unknown): boolean =>
    Array.isArray(shape) && shape.length === 2 && shape.every((side) => Number.isInteger(side) && side > 0);
  if (!isRecord(shapes) || !Object.values(shapes).every(isShape)) {
    throw invalid('shapes', 'an object that maps layer names to [outFeatures, inFeatures]', shapes);
  }
}

export function keepsActivationBits(): DqError {
  return new DqError(
    'DQ_UNKNOWN_OPTION',
    'activationBits applies only to the layers of a GPTQ, AWQ, AQLM, VPTQ or GGUF checkpoint; these keep their own',
  );
}
