/** diffusers' FluxPipeline and Flux2KleinPipeline. */
import { type Tensor, viewOf } from '../../core/tensor.js';
import { CLIP } from '../../models/architectures/clip.js';
import { FLUX } from '../../models/architectures/flux.js';
import { FLUX2 } from '../../models/architectures/flux2.js';
import { LLAMA } from '../../models/architectures/llama.js';
import { T5 } from '../../models/architectures/t5.js';
import { VAE } from '../../models/architectures/vae.js';
import { patchAxes } from '../../models/tasks/pipeline/denoiser.js';
import type { PoolingNetwork } from '../../models/tasks/pipeline/pooling.js';
import type { TextEncoder } from '../text-encoder.js';
import { evenGrid, type Family, gridBySize, onlyEncoder } from './family.js';

/** Of the default picture. */
const LATENTS_ALONG_A_SIDE = 128;
const KLEIN_LAYERS = [9, 18, 27];

async function pooled(clip: TextEncoder<PoolingNetwork>, prompt: string): Promise<Tensor> {
  const length = Math.min(clip.tokenizer.mostTokens, clip.network.contextLength);
  const ids = clip.tokenizer.padded(await clip.idsOf(prompt, length), length);
  const width = clip.network.table.inFeatures;
  return viewOf(await clip.output(ids), clip.network.pooledPlace(ids) * width, [1, width]);
}

export const FLUX_FAMILY: Family = {
  name: 'FluxPipeline',
  transformer: FLUX,
  decoder: VAE,
  encoders: [
    { part: 'text_encoder', tokenizer: 'tokenizer', architecture: CLIP, leastBits: 8 },
    { part: 'text_encoder_2', tokenizer: 'tokenizer_2', architecture: T5 },
  ],
  sizesOf: FLUX.readConfig,
  defaults: (_, { scale }) => ({
    width: LATENTS_ALONG_A_SIDE * scale,
    height: LATENTS_ALONG_A_SIDE * scale,
    steps: 28,
    guidance: 3.5,
  }),
  // Guidance was distilled into dev, which reads the scale, and schnell has none.
  guidanceScale: () => 1,
  async encode(prompt = '', { encoders, maxSequenceLength, guidance }) {
    const [clip, t5] = encoders as [TextEncoder<PoolingNetwork>, TextEncoder];
    // T5 attends to the padding here, as it did when FLUX was trained.
    const ids = t5.tokenizer.padded(await t5.idsOf(prompt, maxSequenceLength), maxSequenceLength);
    return { pooled: await pooled(clip, prompt), text: await t5.output(ids), guidance };
  },
  timeGrid: gridBySize,
  noiseForm(shape) {
    const [, channels = 0, height = 0, width = 0] = shape;
    return { shape: [1, (height * width) / 4, 4 * channels], axes: patchAxes(shape, [1, 2, 2], 'channels first') };
  },
};

/** The authors fitted a line in the tokens for 10 steps and one for 200. Large pictures always take the second. */
function kleinShift(tokens: number, steps: number): number {
  const forFew = 8.73809524e-5 * tokens + 1.89833333;
  const forMany = 1.6927e-4 * tokens + 0.45666666;
  return tokens > 4300 ? forMany : forFew + ((steps - 10) * (forMany - forFew)) / 190;
}

export const KLEIN_FAMILY: Family = {
  name: 'Flux2KleinPipeline',
  transformer: FLUX2,
  decoder: VAE,
  encoders: [{ part: 'text_encoder', tokenizer: 'tokenizer', architecture: LLAMA }],
  sizesOf: FLUX2.readConfig,
  defaults: (sizes, decoder) => ({ ...FLUX_FAMILY.defaults(sizes, decoder), steps: 50, guidance: 4 }),
  guidanceScale: (guidance, index) => (index.flag('is_distilled', false) ? 1 : Math.max(guidance, 1)),
  async encode(prompt = '', encoding) {
    const qwen = onlyEncoder(encoding);
    const { maxSequenceLength } = encoding;
    const ids = await qwen.idsOf(prompt, maxSequenceLength, { thinks: false });
    return { text: await qwen.hiddenStates(qwen.tokenizer.padded(ids, maxSequenceLength), KLEIN_LAYERS, ids.length) };
  },
  timeGrid: (scheduler, steps, tokens) => evenGrid(scheduler, steps, kleinShift(tokens, steps)),
  noiseForm(shape) {
    const [, channels = 0, height = 0, width = 0] = shape;
    const axes = patchAxes(shape, [1, 2, 2], 'channels first');
    return { shape: [1, 4 * channels, height / 2, width / 2], axes: [...axes.slice(3), ...axes.slice(0, 3)] };
  },
  returnsDecoderInput: true,
};
