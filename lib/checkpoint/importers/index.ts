/** Recognises other tools' quantized layers by their tensors' names. */
import { DqError, show, unsupported } from '../../core/errors.js';
import { byName, compilePattern } from '../names.js';
import type { SourceModel, SourceTensor } from '../sources/source-model.js';
import { aqlm } from './aqlm.js';
import { bitsandbytes } from './bitsandbytes.js';
import { compressedTensors } from './compressed-tensors.js';
import { gguf } from './gguf.js';
import { gptqOrAwq } from './gptq-awq.js';
import { type Convert, ForeignLayer, type Importer } from './importer.js';
import { nunchaku } from './nunchaku.js';
import { type ImportOptions, keepsActivationBits } from './options.js';
import { orbitquant } from './orbitquant.js';
import { pytorch } from './pytorch.js';
import { refuseUnknownSchemes } from './unknown-schemes.js';
import { vptq } from './vptq.js';

/** The roles that give each tool away. */
const IMPORTERS: [roles: string[], open: (model: SourceModel, first: ForeignLayer) => Promise<Importer | undefined>][] =
  [
    [['weight'], gguf],
    [['codes'], pytorch],
    [['wscales', 'scaled_zeros'], nunchaku],
    [['qweight'], gptqOrAwq],
    [['packed_weight_indices', 'packed_weight', 'row_norms'], orbitquant],
    [['codebooks'], aqlm],
    [['weight.absmax'], bitsandbytes],
    [['weight_packed', 'weight_scale'], compressedTensors],
    [['centroids.weight'], vptq],
  ];

export interface ImportedModel {
  format: string;
  layers: { name: string; convert: Convert }[];
  otherTensors: SourceTensor[];
}

function groupTensors(model: SourceModel, options: ImportOptions): ForeignLayer[] {
  const groups = new Map<string, ForeignLayer>();
  for (const [name, tensor] of model.tensors) {
    // VPTQ keeps its codebooks in embedding modules inside the layer.
    const inside = /^(.*)\.(res_|outlier_)?centroids\.weight$/.exec(name)?.[1];
    // bitsandbytes keeps a weight's other parts under the weight's own name.
    const owner = /^(.*)\.weight\.(absmax|quant_map|nested_\w+|quant_state\.\w+)$/s.exec(name)?.[1];
    const layer = inside !== undefined && model.tensors.has(`${inside}.indices`) ? inside : owner;
    const cut = layer?.length ?? name.lastIndexOf('.');
    const prefix = name.slice(0, Math.max(cut, 0));
    const group = groups.get(prefix) ?? new ForeignLayer(prefix, options);
    groups.set(prefix, group);
    group.tensors.set(name.slice(cut + 1), tensor);
  }
  return [...groups.values()];
}

function refuseUnmatchedOptions({ shapes = {}, unsignedLayers = [] }: ImportOptions, names: readonly string[]): void {
  const unmatched = [
    ...Object.keys(shapes).filter((name) => !names.includes(name)),
    ...unsignedLayers.filter((pattern) => !names.some((name) => compilePattern(pattern).test(name))),
  ];
  if (unmatched.length > 0)
    throw new DqError('DQ_UNMATCHED_KEYS', `the options name ${show(unmatched)}, but its layers are ${show(names)}`);
}

/** A linear layer has no parts of its own, so these would be something that we do not apply. */
function refuseTensorsInsideLayers({ layers, otherTensors }: ImportedModel): void {
  const names = new Set(layers.map(({ name }) => name));
  for (const { name } of otherTensors) {
    for (let dot = name.indexOf('.'); dot > 0; dot = name.indexOf('.', dot + 1)) {
      if (names.has(name.slice(0, dot))) throw unsupported(`the tensor ${show(name)}`);
    }
  }
}

/** Undefined for a model in float. */
export async function importModel(model: SourceModel, options: ImportOptions): Promise<ImportedModel | undefined> {
  const groups = groupTensors(model, options);
  for (const [roles, open] of IMPORTERS) {
    const first = groups.find(({ tensors }) => roles.some((role) => tensors.has(role)));
    if (first === undefined) continue;
    const importer = await open(model, first);
    if (importer === undefined) continue;
    const imported: ImportedModel = { format: importer.format, layers: [], otherTensors: [] };
    for (const group of groups) {
      const convert = importer.recognise(group);
      if (convert) imported.layers.push({ name: group.name, convert });
      else for (const tensor of group.tensors.values()) imported.otherTensors.push(tensor);
    }
    if (imported.layers.length === 0) continue;
    if (options.activationBits !== undefined && !importer.takesActivationBits) throw keepsActivationBits();
    refuseUnmatchedOptions(
      options,
      imported.layers.map(({ name }) => name),
    );
    refuseTensorsInsideLayers(imported);
    await refuseUnknownSchemes(model, imported.otherTensors);
    imported.layers.sort(byName);
    await importer.verify?.(options.signal);
    return imported;
  }
  await refuseUnknownSchemes(model, [...model.tensors.values()]);
  return undefined;
}
