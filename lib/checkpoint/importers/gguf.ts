/** The quantized layers of a GGUF file. */
import { withTensors } from '../../core/description.js';
import { ggmlTypeNamed } from '../containers/ggml-types.js';
import { describeBlocks } from '../sources/gguf/blocks.js';
import type { SourceModel } from '../sources/source-model.js';
import { type Importer, readAs } from './importer.js';

export async function gguf(model: SourceModel): Promise<Importer | undefined> {
  if (model.gguf === undefined) return undefined;
  return {
    format: 'gguf',
    takesActivationBits: true,
    recognise(layer) {
      const weight = layer.find('weight');
      const type = weight && ggmlTypeNamed(weight.dtype);
      if (!weight || !type?.coding) return undefined;
      layer.refuseOthers(['weight', 'bias']);
      const [outFeatures, inFeatures] = layer.sides('weight');
      const { activationBits = 8, signal } = layer.options;
      return async () => {
        const blocks = await readAs('u8', weight);
        const description = await describeBlocks(type, blocks, { outFeatures, inFeatures }, activationBits, signal);
        return withTensors(description, await layer.bias(outFeatures));
      };
    },
  };
}
