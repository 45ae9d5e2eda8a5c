import {
  type AbortOptions,
  checkOptionNames,
  invalid,
  isRecord,
  optionalPatterns,
  optionalSignal,
} from '../../core/options.js';

/** For what other tools' files leave unsaid. */
export interface ImportOptions extends AbortOptions {
  /** Patterns for the Nunchaku INT4 layers that follow a GELU, in place of the built-in names. */
  unsignedLayers?: readonly string[];
  /** [outFeatures, inFeatures] by layer name, in place of what the padding suggests. */
  shapes?: Readonly<Record<string, readonly [number, number]>>;
}

export function checkImportOptions(options: ImportOptions, owner: string): void {
  checkOptionNames(options, ['signal', 'unsignedLayers', 'shapes'], owner);
  optionalSignal(options.signal);
  const { unsignedLayers, shapes = {} } = options;
  optionalPatterns('unsignedLayers', unsignedLayers);
  const isShape = (shape: unknown): boolean =>
    Array.isArray(shape) && shape.length === 2 && shape.every((side) => Number.isInteger(side) && side > 0);
  if (!isRecord(shapes) || !Object.values(shapes).every(isShape)) {
    throw invalid('shapes', 'an object that maps layer names to [outFeatures, inFeatures]', shapes);
  }
}
