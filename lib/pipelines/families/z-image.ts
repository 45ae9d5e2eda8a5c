/** diffusers' ZImagePipeline. */
import { LLAMA } from '../../models/architectures/llama.js';
import { VAE } from '../../models/architectures/vae.js';
import { Z_IMAGE } from '../../models/architectures/z-image.js';
import { type Family, gridBySize, onlyEncoder } from './family.js';

export const Z_IMAGE_FAMILY: Family = {
  name: 'ZImagePipeline',
  transformer: Z_IMAGE,
  decoder: VAE,
  encoders: [{ part: 'text_encoder', tokenizer: 'tokenizer', architecture: LLAMA }],
  sizesOf: Z_IMAGE.readConfig,
  defaults: () => ({ width: 1024, height: 1024, steps: 50, guidance: 5 }),
  // Its scale counts from the prompt's prediction, so 0 is no guidance.
  guidanceScale: (guidance) => 1 + guidance,
  async encode(prompt = '', encoding) {
    const qwen = onlyEncoder(encoding);
    const ids = await qwen.idsOf(prompt, encoding.maxSequenceLength, { thinks: true });
    return { text: await qwen.hiddenStates(ids, [qwen.network.blocks.length - 1]) };
  },
  timeGrid: gridBySize,
};
