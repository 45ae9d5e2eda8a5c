/** The small models that come with the package, and the DiT's scorer. The READMEs under models/ describe them. */
import { join } from 'node:path';
import { BUNDLED, bundledFolder } from '../../../checkpoint/sources/locate-model.js';
import { withModel } from '../../../checkpoint/sources/source-model.js';
import { readFloatTensor } from '../../../checkpoint/sources/weight-reader.js';
import { corrupt, DqError, show } from '../../../core/errors.js';
import { sumOf } from '../../../core/sum.js';
import { sliceRows, Tensor } from '../../../core/tensor.js';
import { FloatLayer } from '../../../layers/float-layer.js';
import { forwardPrivately } from '../../../ops/linear/forward-options.js';
import { logProbabilities } from '../../../ops/logits.js';
import type { Scorer } from '../../../sampling/denoiser.js';
import type { DiffusionNetwork } from './network.js';

export const CLASS_NAMES = [
  'T-shirt',
  'Trouser',
  'Pullover',
  'Dress',
  'Coat',
  'Sandal',
  'Shirt',
  'Sneaker',
  'Bag',
  'Boot',
];
const SIDE = 28;
const BACKGROUND = -0.9;

/** Which of the bundled models this is, or was quantized from. */
export function bundledAs({ name, sampleShape, classes }: DiffusionNetwork): string | undefined {
  if (sampleShape.join() !== [1, SIDE, SIDE].join()) return undefined;
  if (name === 'dq-kernels/fashion-dit' && classes === CLASS_NAMES.length) return BUNDLED.dit;
  return name === 'dq-kernels/fashion-unet' && classes === 0 ? BUNDLED.unet : undefined;
}

/** The mean, the deviation, the mean step between neighbours in a row, and the share of background. */
function statisticsOf(pixels: Float32Array): number[] {
  let [sum, squares, roughness, background] = [0, 0, 0, 0];
  for (const [index, pixel] of pixels.entries()) {
    sum += pixel;
    squares += pixel * pixel;
    if (index % SIDE > 0) roughness += Math.abs(pixel - (pixels[index - 1] as number));
    if (pixel < BACKGROUND) background++;
  }
  const mean = sum / pixels.length;
  return [
    mean,
    Math.sqrt(Math.max(squares / pixels.length - mean * mean, 0)),
    roughness / (SIDE * (SIDE - 1)),
    background / pixels.length,
  ];
}

/** Each is from 0 to 1: a classifier's belief in the label, and how usual the picture's statistics are for that class. */
export function loadScorers(labels: readonly number[]): Promise<{ agreement: Scorer; quality: Scorer }> {
  return withModel(join(bundledFolder('dit'), 'scorer.safetensors'), {}, async ({ tensors, label }) => {
    const read = (name: string): Promise<Tensor> => {
      const stored = tensors.get(name);
      if (stored === undefined) throw corrupt(`${show(label)} has no tensor ${name}`);
      return readFloatTensor(stored);
    };
    const layer = async (name: string): Promise<FloatLayer> =>
      FloatLayer.pack(await read(`${name}.weight`), await read(`${name}.bias`));
    const [hidden, classes] = [await layer('hidden'), await layer('classes')];
    const [means, deviations] = [(await read('means')).toFloat32Array(), (await read('deviations')).toFloat32Array()];
    if (labels.includes(CLASS_NAMES.length))
      throw new DqError('DQ_INVALID_ARGUMENT', "the bundled model's scorer needs a class for every sample");
    const shown = (samples: Tensor): Tensor =>
      Tensor.from(
        samples.toFloat32Array().map((pixel) => Math.min(Math.max(pixel, -1), 1)),
        [labels.length, SIDE * SIDE],
      );
    return {
      async agreement(samples) {
        const logits = await forwardPrivately(
          classes,
          await forwardPrivately(hidden, shown(samples), { activation: 'silu' }),
          {},
        );
        return (await logProbabilities(logits, Uint32Array.from(labels))).map(Math.exp);
      },
      quality(samples) {
        const pictures = shown(samples);
        return labels.map((own, sample) => {
          const statistics = statisticsOf(sliceRows(pictures, sample, 1).data as Float32Array);
          const first = own * statistics.length;
          const squares = statistics.map(
            (value, index) => ((value - (means[first + index] as number)) / (deviations[first + index] as number)) ** 2,
          );
          return 1 / (1 + sumOf(squares, Number) / squares.length);
        });
      },
    };
  });
}
