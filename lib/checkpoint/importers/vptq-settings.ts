/** The entries of a VPTQ config, one for each layer. */
import type { ColumnShape, Features } from '../../core/description.js';
import { corrupt, show, unsupported } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { MAX_CODE_BITS, MAX_COLUMN_GROUPS, MAX_COLUMN_LENGTH } from '../../methods/columns.js';
import { MAX_FEATURES } from '../../methods/method.js';
import { parseJsonObject } from '../containers/json.js';
import type { SourceModel } from '../sources/source-model.js';
import { anyValueOf, checkFields, type KnownFields } from './importer.js';

const FLAG = [true, false];
const MODEL_FIELDS: KnownFields = {
  ...anyValueOf('config_for_layers shared_layer_config modules_to_not_convert enable_proxy_error'),
  quant_method: ['vptq'],
};
const LAYER_FIELDS: KnownFields = {
  ...anyValueOf(`in_features out_features vector_lens num_centroids num_res_centroids outlier_size group_num group_size
    indices_as_float enable_proxy_error device dtype debug`),
  enable_perm: FLAG,
  enable_norm: FLAG,
  bias: FLAG,
  is_indice_packed: FLAG,
  vector_quant_dim: ['out'],
  norm_dim: [0, 1],
};

export interface VptqLayer extends Features {
  shape: ColumnShape;
  groupSize: number;
  packed: boolean;
  permuted: boolean;
  biased: boolean;
  /** What has a scale and an offset. */
  norm: 'columns' | 'rows' | undefined;
}

function readEntry(name: string, stored: unknown): VptqLayer {
  const what = `the VPTQ config of ${show(name)}`;
  const entry = checkFields(stored, LAYER_FIELDS, what);
  const read = (field: string, place: number | undefined, least: number, most: number): number => {
    const value = place === undefined ? entry[field] : Array.isArray(entry[field]) ? entry[field][place] : undefined;
    if (typeof value !== 'number' || !Number.isInteger(value) || value < least)
      throw corrupt(`${field} is ${show(entry[field])} in ${what}`);
    if (value > most) throw unsupported(`${field} = ${show(entry[field])} in ${what}, which is above ${most},`);
    return value;
  };
  /** 0 for an optional codebook that is absent. */
  const bitsOf = (field: string, place: number, least = -1): number => {
    const size = read(field, place, least, 2 ** MAX_CODE_BITS);
    if (size <= 0) return 0;
    if (size === 1 || (size & (size - 1)) !== 0)
      throw corrupt(`${field} is ${show(entry[field])} in ${what}, and must hold powers of two`);
    return Math.log2(size);
  };
  if (bitsOf('num_res_centroids', 0) > 0) throw unsupported(`a residual codebook for the outliers in ${what}`);
  const [inFeatures, outFeatures] = [
    read('in_features', undefined, 1, MAX_FEATURES),
    read('out_features', undefined, 1, MAX_FEATURES),
  ];
  const [columnGroups, groupSize] = [
    read('group_num', undefined, 1, MAX_COLUMN_GROUPS),
    read('group_size', undefined, 1, MAX_FEATURES),
  ];
  const [outlierLength, outlierBits] = [read('vector_lens', 0, -1, MAX_COLUMN_LENGTH), bitsOf('num_centroids', 0)];
  const outlierColumns = outlierLength > 1 && outlierBits > 0 ? read('outlier_size', undefined, 0, MAX_FEATURES) : 0;
  if (outlierColumns + columnGroups * groupSize !== inFeatures) {
    throw corrupt(
      `${outlierColumns} outliers and ${columnGroups} groups of ${groupSize} are not the ${inFeatures} in_features of ${what}`,
    );
  }
  const residualBits = bitsOf('num_res_centroids', 1);
  return {
    inFeatures,
    outFeatures,
    shape: {
      vectorLength: read('vector_lens', 1, 1, MAX_COLUMN_LENGTH),
      codeBits: bitsOf('num_centroids', 1, 2),
      ...(residualBits > 0 && { residualBits }),
      ...(columnGroups > 1 && { columnGroups }),
      ...(outlierColumns > 0 && { outlierColumns, outlierLength, outlierBits }),
    },
    groupSize,
    packed: entry.is_indice_packed === true,
    permuted: entry.enable_perm === true,
    biased: entry.bias === true,
    norm: entry.enable_norm !== true ? undefined : entry.norm_dim === 1 ? 'rows' : 'columns',
  };
}

/** Gives the entry of a layer by its name. */
export async function readVptqSettings(model: SourceModel): Promise<(name: string) => VptqLayer> {
  const text = await model.readConfig();
  const config = text ? parseJsonObject(text, 'config.json') : {};
  const stored =
    config.quantization_config ??
    (isRecord(config.text_config) ? config.text_config.quantization_config : undefined) ??
    config.quant_config;
  if (!isRecord(stored))
    throw corrupt('VPTQ layers need the quantization_config of their config.json, beside the weights');
  // Early exports have the entries in place of the settings.
  const early = !(Object.hasOwn(stored, 'config_for_layers') || Object.hasOwn(stored, 'shared_layer_config'));
  const settings = early ? { config_for_layers: stored } : checkFields(stored, MODEL_FIELDS, 'the quantization config');
  const find = (entries: unknown, key: string): unknown =>
    isRecord(entries) && Object.hasOwn(entries, key) ? entries[key] : undefined;
  return (name) => {
    const entry =
      find(settings.config_for_layers, name) ??
      find(settings.shared_layer_config, name.slice(name.lastIndexOf('.') + 1));
    if (entry === undefined) throw corrupt(`the quantization config has no entry for the VPTQ layer ${show(name)}`);
    return readEntry(name, entry);
  };
}
