/**
 * Block-by-block reconstruction. Each block gets the outputs of the tuned blocks before it, and aims at those of the
 * float model, so that it also makes up for their error.
 */

import { snapshot, type Tensor, viewOf } from '../core/tensor.js';
import { measureLoss } from '../optim/kernels.js';
import type { Tape } from './autodiff/tape.js';
import { recording } from './distill.js';
import { inBatches, type Stage, type Trainer } from './trainer.js';
import type { Part, Passes } from './training-task.js';

function sampleOf(batch: Tensor, place: number): Tensor {
  const [samples = 0, ...shape] = batch.shape;
  return viewOf(batch, (place * batch.data.length) / samples, shape);
}

/** What a model carries from one block to the next, for every sample. */
class Streams {
  readonly #kept: Tensor[][] = [];

  resultOf(sample: number): Tensor {
    return this.#kept[sample]?.[0] as Tensor;
  }

  /** Starts a pass at this block. Before the first, nothing is kept. */
  async begin(passes: Passes, block: number, samples: readonly number[]): Promise<void> {
    await passes.begin(samples);
    for (const [index, batch] of passes.carried(block).entries()) {
      for (const [place, sample] of samples.entries())
        sampleOf(batch, place).data.set(this.#kept[sample]?.[index]?.data ?? []);
    }
  }

  async pass(passes: Passes, block: number, samples: readonly number[]): Promise<void> {
    await this.begin(passes, block, samples);
    await passes.block(block);
    for (const [place, sample] of samples.entries())
      this.#kept[sample] = passes.carried(block + 1).map((batch) => snapshot(sampleOf(batch, place)));
  }
}

export interface BlockTask {
  readonly index: number;
  readonly part: Part;
  /** Each sample's. With a tape, it also takes the gradient of their sum back through the block, with these weights or equal ones. */
  losses(passes: Passes, samples: readonly number[], tape?: Tape, weights?: readonly number[]): Promise<number[]>;
}

export function meanOf(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value) / values.length;
}

/** Trains what is continuous in the block, and its codes if the settings say so. */
export function reconstruction({ student }: Trainer, { part, losses }: BlockTask): Stage {
  return {
    parts: [part],
    open: () => student.train([part]),
    loss: (samples) => losses(student.passes, samples).then(meanOf),
    async step(samples, step) {
      const loss = meanOf(await losses(student.passes, samples, student.tape));
      return { loss, changes: Number.isFinite(loss) ? await student.update(part, step) : 0 };
    },
  };
}

export async function tuneBlocks(trainer: Trainer, stageFor: (task: BlockTask) => Stage): Promise<void> {
  const { trainingTask, student, settings } = trainer;
  const [inputs, targets] = [new Streams(), new Streams()];
  const passBlock = async (streams: Streams, passes: Passes, block: number): Promise<void> => {
    for (const samples of inBatches(0, trainingTask.trainingSamples + trainingTask.heldOut, settings.batchSize)) {
      await trainer.pause();
      await streams.pass(passes, block, samples);
    }
  };

  for (const [index, part] of trainingTask.blocks.entries()) {
    const losses: BlockTask['losses'] = async (passes, samples, tape, weights) => {
      await inputs.begin(passes, index, samples);
      await (tape ? recording(passes, tape, () => passes.block(index)) : passes.block(index));
      const [result, all] = [passes.carried(index + 1)[0] as Tensor, [] as number[]];
      for (const [place, sample] of samples.entries()) {
        const [own, weight] = [sampleOf(result, place), Math.max(weights?.[place] ?? 1 / samples.length, 2 ** -40)];
        // Relative to each token, since a few of a language model's are a hundred times as large as the rest.
        all.push(
          (await measureLoss('relative squares', own, targets.resultOf(sample), weight, tape?.gradientOf(own))) /
            weight,
        );
      }
      await tape?.backward();
      return all;
    };
    await passBlock(targets, trainingTask.teacher, index);
    const { end } = await trainer.train(stageFor({ index, part, losses }), index, trainingTask.blocks.length);
    if (end === 'diverged') return;
    if (index + 1 < trainingTask.blocks.length) await passBlock(inputs, student.passes, index);
  }
}
