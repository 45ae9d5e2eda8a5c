/** Whole-model distillation from the float teacher. */

import { Buffers } from '../core/buffers.js';
import type { Tensor } from '../core/tensor.js';
import { measureLoss } from '../optim/kernels.js';
import type { Tape } from './autodiff/tape.js';
import type { Settings } from './options.js';
import type { Student } from './student.js';
import type { Stage } from './trainer.js';
import type { Part, Passes, TrainingTask } from './training-task.js';

/** Runs `work` with the passes on the tape. */
export async function recording<Result>(passes: Passes, tape: Tape, work: () => Promise<Result>): Promise<Result> {
  passes.tape = tape;
  return work().finally(() => {
    passes.tape = undefined;
  });
}

export function distillation(trainingTask: TrainingTask, student: Student, { target }: Settings): Stage {
  const { blocks, diffusion } = trainingTask;
  const { passes, tape, parts } = student;
  const teacher = target === 'teacher' ? trainingTask.teacher : undefined;
  // Only each block's input is kept. The block runs again for its backward pass, so the tape holds one at a time.
  const memory = new Buffers('cpu');
  const inputOf = (block: number): Tensor => passes.carried(block)[0] as Tensor;

  const runBlocks = async (samples: readonly number[]): Promise<void> => {
    await teacher?.begin(samples);
    await passes.begin(samples);
    for (const index of blocks.keys()) {
      await teacher?.block(index);
      await memory.copy(String(index), inputOf(index));
      await passes.block(index);
    }
  };

  const compareOutputs = async (samples: readonly number[]): Promise<number> => {
    const taught = teacher?.outputs();
    let loss = 0;
    for await (const { output, share } of passes.outputs()) {
      const expected = taught
        ? (await taught.next()).value.output
        : diffusion?.targetsOf(samples, memory.take('truth', output.shape));
      loss += await measureLoss(trainingTask.loss, output, expected, share, passes.tape?.gradientOf(output));
      await tape.backward();
    }
    return loss;
  };

  return {
    parts,
    open: () => student.train(parts),
    loss: (samples) => runBlocks(samples).then(() => compareOutputs(samples)),
    async step(samples, step) {
      await runBlocks(samples);
      return recording(passes, tape, async () => {
        const loss = await compareOutputs(samples);
        if (!Number.isFinite(loss)) return { loss, changes: 0 };
        let changes = await student.update(parts.at(-1) as Part, step);
        for (const [index, block] of [...blocks.entries()].reverse()) {
          await inputOf(index).copyFrom(memory.take(String(index), inputOf(index).shape));
          await passes.block(index);
          await tape.backward();
          changes += await student.update(block, step);
        }
        return { loss, changes };
      });
    },
  };
}
