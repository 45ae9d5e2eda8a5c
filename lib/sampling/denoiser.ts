/** What a sampler calls: a user's function, or one of our models, which can do more. */
import { Buffers } from '../core/buffers.js';
import type { Device } from '../core/devices.js';
import { DqError, show } from '../core/errors.js';
import { invalid } from '../core/options.js';
import { checkTensor, emptyTensor, type Tensor } from '../core/tensor.js';
import type { Range } from '../ops/linear/targets.js';

export interface DenoiserStep {
  /** From 0, the noisiest. */
  readonly index: number;
  /** As diffusers passes it. For flow matching, the noise level times `num_train_timesteps`. */
  readonly timestep: number;
  /** False for guidance's second call. */
  readonly conditional: boolean;
  /** Where this batch starts among all samples. */
  readonly firstSample: number;
  /** The width that a correction wants for this step's activations, if any. */
  readonly activationBits: number | undefined;
  readonly signal: AbortSignal | undefined;
}

/** Gets a copy of the state, in f32, and returns a tensor of its shape on its device. On a GPU the copy is freed after the call. */
export type Denoiser = (x: Tensor, step: DenoiserStep) => Tensor | Promise<Tensor>;

/** Rates finished samples, all together or each one. Higher is better. */
export type Scorer = (samples: Tensor) => number | ArrayLike<number> | Promise<number | ArrayLike<number>>;

/** How one step codes its activations. */
export interface Precision {
  readonly activationBits?: number;
  /** Static ranges, by layer. */
  readonly ranges?: Readonly<Record<string, Range>>;
  /** In their place, each layer takes the range of its input, and reports it here. */
  readonly observe?: (layer: string, range: Range) => void;
}

export interface Question extends Omit<DenoiserStep, 'conditional' | 'activationBits'> {
  readonly guided: boolean;
  readonly precision: Precision;
}

/** Out of users' reach, and valid until the session's next call. */
export interface Outputs {
  output: Tensor;
  unconditional?: Tensor;
}

export interface Session extends Disposable {
  predict(x: Tensor, question: Question): Promise<Outputs>;
}

/** A model knows these about itself. */
export interface Network {
  readonly shape?: readonly number[];
  readonly device?: Device;
  readonly batchSize?: number;
  readonly scorers?: () => Promise<{ agreement: Scorer; quality: Scorer }>;
  open(device: Device): Session;
}

const networks = new WeakMap<Denoiser, Network>();

export function registerNetwork(denoiser: Denoiser, network: Network): Denoiser {
  networks.set(denoiser, network);
  return denoiser;
}

function functionSession(denoiser: Denoiser, device: Device): Session {
  const buffers = new Buffers(device);
  return {
    async predict(x, { guided, precision, ...step }) {
      if (precision.ranges || precision.observe)
        throw new DqError(
          'DQ_UNSUPPORTED',
          "static ranges need a model's own denoiser, such as Dit's, and not another function",
        );
      const ask = async (conditional: boolean): Promise<Tensor> => {
        using copy = emptyTensor(x.shape, 'f32', device);
        await copy.copyFrom(x, { signal: step.signal });
        const name = `the denoiser's output at step ${step.index}`;
        const output = checkTensor(
          name,
          await denoiser(copy, { ...step, conditional, activationBits: precision.activationBits }),
          device,
        );
        if (output.shape.join() !== x.shape.join())
          throw new DqError('DQ_SHAPE_MISMATCH', `${name} must have shape ${show(x.shape)}, got ${show(output.shape)}`);
        return buffers.copy(String(conditional), output, step.signal);
      };
      const output = await ask(true);
      const unconditional = guided ? await ask(false) : undefined;
      if (unconditional && unconditional.dtype !== output.dtype)
        throw invalid(`the unconditional output's dtype at step ${step.index}`, output.dtype, unconditional.dtype);
      return { output, unconditional };
    },
    [Symbol.dispose]: () => buffers[Symbol.dispose](),
  };
}

export function networkOf(name: string, denoiser: Denoiser | undefined): Network {
  if (typeof denoiser !== 'function') throw invalid(name, 'a function, such as model.denoiser(labels)', denoiser);
  return networks.get(denoiser) ?? { open: (device) => functionSession(denoiser, device) };
}

/** For a network that no user gets to call. */
export function asDenoiser(network: Network): Denoiser {
  return registerNetwork(() => {
    throw new DqError('DQ_INTERNAL', 'only a sampler can run this denoiser');
  }, network);
}
