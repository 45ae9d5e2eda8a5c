/** Norms, activations and arithmetic. A layer's own `norm`, `activation`, `gate` and `residual` are faster where they fit. */
import { show } from '../../core/errors.js';
import { type AbortOptions, oneOf } from '../../core/options.js';
import { checkTensor, type Tensor } from '../../core/tensor.js';
import { type Activation, elementwise } from '../elementwise.js';
import { rowNorm } from '../norms.js';
import { deviceOf, OpCall, wrongShape } from './call.js';

export interface NormOptions extends AbortOptions {
  /** Each is as long as the last axis. */
  weight?: Tensor;
  bias?: Tensor;
  /** Default 1e-5. */
  epsilon?: number;
}

async function norm(kind: 'layer' | 'rms', x: Tensor, options: NormOptions): Promise<Tensor> {
  using call = new OpCall(`${kind}Norm`, deviceOf('x', x), options, ['weight', 'bias', 'epsilon']);
  if (!x.shape.at(-1)) throw wrongShape('x', '[..., width]', x);
  const [weight, bias] = (['weight', 'bias'] as const).map((name) => {
    const given = options[name];
    if (given === undefined) return undefined;
    if (checkTensor(name, given, call.device).shape.join() !== `${x.shape.at(-1)}`)
      throw wrongShape(name, `[${x.shape.at(-1)}]`, given);
    return call.take(name, given);
  });
  const out = call.take('x', x);
  call.add(rowNorm({ input: out, norm: { kind, epsilon: options.epsilon, weight, bias }, out }));
  return await call.finish(out, x.shape, x.dtype);
}

/** Along the last axis, so on [batch, tokens, heads, width] it is a norm for each head. */
export function rmsNorm(x: Tensor, options: NormOptions = {}): Promise<Tensor> {
  return norm('rms', x, options);
}

export function layerNorm(x: Tensor, options: NormOptions = {}): Promise<Tensor> {
  return norm('layer', x, options);
}

async function activated(call: OpCall, x: Tensor, activation: Activation): Promise<Tensor> {
  const out = call.take('x', x);
  call.add(elementwise({ input: out, activation, out }));
  return call.finish(out, x.shape, x.dtype);
}

export async function silu(x: Tensor, options: AbortOptions = {}): Promise<Tensor> {
  using call = new OpCall('silu', deviceOf('x', x), options);
  return await activated(call, x, 'silu');
}

/** `approximate` is as in PyTorch. Default `none`. */
export async function gelu(x: Tensor, options: AbortOptions & { approximate?: 'none' | 'tanh' } = {}): Promise<Tensor> {
  using call = new OpCall('gelu', deviceOf('x', x), options, ['approximate']);
  const isExact = oneOf('approximate', options.approximate ?? 'none', ['none', 'tanh']) === 'none';
  return await activated(call, x, isExact ? 'gelu' : 'gelu-tanh');
}

async function combined(
  owner: string,
  role: 'addend' | 'factor',
  a: Tensor,
  b: Tensor,
  options: AbortOptions,
): Promise<Tensor> {
  using call = new OpCall(owner, deviceOf('a', a), options);
  if (checkTensor('b', b, call.device).shape.join() !== a.shape.join()) throw wrongShape('b', show(a.shape), b);
  const out = call.take('a', a);
  call.add(elementwise({ input: out, [role]: call.take('b', b), out }));
  return await call.finish(out, a.shape, a.dtype);
}

/** Of tensors with one shape, like the next. */
export function add(a: Tensor, b: Tensor, options: AbortOptions = {}): Promise<Tensor> {
  return combined('add', 'addend', a, b, options);
}

export function multiply(a: Tensor, b: Tensor, options: AbortOptions = {}): Promise<Tensor> {
  return combined('multiply', 'factor', a, b, options);
}
