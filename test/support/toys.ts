/** Denoisers with a closed form. */
import { Random } from '../../lib/core/random.js';
import { Tensor } from '../../lib/index.js';

const { exp, sin, sqrt, tanh } = Math;

export const mapped = (x, each) => Tensor.from(x.toFloat32Array().map(each), x.shape);

/** The one that the fixtures were made with. */
export const wavy = (x, { timestep, conditional }) =>
  mapped(x, (value) => 0.6 * value + 0.3 * sin(value + timestep / 300 + conditional));

/** The briefs' schedule: linear betas, and with 20 steps t = 950, 900, ..., 0. */
export const TOY_CONFIG = { clip_sample: false };

export function alphaBar(timestep) {
  let logarithm = 0;
  for (let index = 0; index <= timestep; index++) logarithm += Math.log(1 - (1e-4 + (index * (0.02 - 1e-4)) / 999));
  return exp(logarithm);
}

/** The best guess of the noise, for data from N(+-mean, variance). With `flow`, of the noise less the data. */
export function exactFor({ mean = 0, variance = 0.25, flow = false } = {}) {
  return (x, { timestep }) => {
    const signal = flow ? 1 - timestep / 1000 : sqrt(alphaBar(timestep));
    const noise = flow ? 1 - signal : sqrt(1 - signal * signal);
    const total = signal * signal * variance + noise * noise;
    return mapped(x, (value) => {
      const centre = mean * tanh((signal * mean * value) / total);
      const share = (value - signal * centre) / total;
      return noise * share - (flow ? centre + signal * variance * share : 0);
    });
  };
}

/** gain * output + bias[channel] + white error, at the steps that `at` accepts. */
export function flawed(exact, { gain = 1, bias = [0], deviation = 0, at = (_) => true }) {
  const random = new Random(5);
  return (x, step) => {
    const output = exact(x, step);
    if (!at(step.index)) return output;
    const errors = random.normals(output.data.length, deviation);
    const plane = output.data.length / x.shape[0] / x.shape[1];
    return mapped(output, (value, index) => gain * value + bias[((index / plane) | 0) % bias.length] + errors[index]);
  };
}

export const meanSquare = ({ data }) => data.reduce((sum, value) => sum + value * value, 0) / data.length;
