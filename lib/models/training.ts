/** Presents a model to the trainer, a block at a time. */
import type { Tensor } from '../core/tensor.js';
import { siteTensorName } from '../ops/attention-site.js';
import type { Tape } from '../tuning/autodiff/tape.js';
import type { Passes, TrainingTask } from '../tuning/training-task.js';
import type { LayoutPart } from './layout.js';
import { Pass, type PassInput } from './pass.js';
import { type ModelState, withTensors } from './state.js';

/** What a task adds: its samples as inputs, and its way through the model's output. */
export interface TrainingData {
  inputOf(samples: readonly number[], pass: Pass): PassInput;
  /** The activations to finish, in equal parts. Default: all at once. */
  partsOf?(activations: never): unknown[];
}

function passesOf(model: ModelState, data: TrainingData, signal?: AbortSignal): Passes {
  const { network } = model;
  const pass = new Pass(model);
  let activations: unknown;
  return {
    get tape() {
      return pass.tape as Tape | undefined;
    },
    set tape(tape) {
      pass.tape = tape;
    },
    async begin(samples) {
      activations = await pass.embed(data.inputOf(samples, pass), signal);
    },
    carried: (index) => network.carried(pass, activations, index),
    block: async (index) => network.blocks[index]?.run(pass, activations),
    async *outputs() {
      const parts = data.partsOf?.(activations as never) ?? [activations];
      for (const part of parts) yield { output: await network.finish(pass, part), share: 1 / parts.length };
    },
  };
}

/** The fields of a training task that follow from the models. */
export function trainedModels(
  student: ModelState,
  teacher: ModelState,
  data: TrainingData,
  signal?: AbortSignal,
): Pick<TrainingTask, 'blocks' | 'finalTensors' | 'teacher' | 'teacherLayers' | 'student'> {
  const trained = ({ tensors, attentions }: LayoutPart): Tensor[] =>
    [...tensors.map(({ name }) => name), ...attentions.map(({ name }) => siteTensorName(name, 'factors'))].flatMap(
      (name) => student.tensors.get(name) ?? [],
    );
  const { blocks, outside } = student.layout;
  return {
    blocks: blocks.map((block) => ({ layers: block.layers.map(({ name }) => name), tensors: trained(block) })),
    finalTensors: trained(outside),
    teacher: passesOf(teacher, data, signal),
    teacherLayers: teacher.layers,
    student: (layers, tensors) => passesOf({ ...withTensors(student, tensors), layers }, data, signal),
  };
}
