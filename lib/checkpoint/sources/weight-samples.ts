/** A few values of each source weight, by which a host can tell that its model is not the one that was quantized. */
import { elementCount } from '../../core/dtype.js';
import { floatsOf } from '../../core/tensor.js';
import { type FloatWeights, readFloatRows } from './weight-reader.js';

const SAMPLES = 3;

/** As JSON. It leaves out stacks and scaled weights, which a host holds in other forms. */
export async function sampleWeights(layers: readonly (FloatWeights & { name: string })[]): Promise<string> {
  const samples: [string, number[]][] = [];
  for (const { name, weight } of layers.filter(({ expert, scale }) => expert === undefined && !scale)) {
    const count = elementCount(weight.shape);
    const values: number[] = [];
    for (let index = 0; index < SAMPLES; index++) {
      const place = Math.floor((index * (count - 1)) / (SAMPLES - 1));
      values.push(...floatsOf(await readFloatRows({ ...weight, shape: [count, 1] }, place, 1)));
    }
    // Nine digits tell any two f32 values apart.
    samples.push([name, values.map((value) => Number(value.toPrecision(9)))]);
  }
  return JSON.stringify(Object.fromEntries(samples));
}
