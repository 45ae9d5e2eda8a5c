/** Rounding with no transform: to nearest, which is the baseline, or with GPTQ's error feedback. */
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackChoice, type FeedbackOptions } from './feedback.js';
import { type CommonOptions, type ConfiguredMethod, type Method, UNQUANTIZED } from './method.js';
import { fitScalar } from './scalar.js';
import {
  configureUniform,
  UNIFORM_OPTIONS,
  type UniformGrids,
  type UniformOptions,
  type UnsignedOption,
} from './uniform.js';

export interface RtnOptions extends CommonOptions, UniformOptions, UnsignedOption, FeedbackOptions {
  method: 'rtn';
}

export interface GptqOptions extends Omit<RtnOptions, 'method' | 'errorFeedback'> {
  method: 'gptq';
}

function rounding(
  method: string,
  { weights, activation, shifted }: UniformGrids,
  feedback: FeedbackChoice,
): ConfiguredMethod {
  return {
    tokens: feedback.demand,
    gram: feedback.demand,
    fit: (input) =>
      fitScalar(input, {
        method,
        transform: { attributes: { rotation: 'none', width: input.inFeatures, ...shifted }, tensors: {} },
        activation,
        weights,
        feedback: feedback.of(input),
      }),
  };
}

export const rtn: Method<RtnOptions> = {
  options: [...UNIFORM_OPTIONS, 'unsigned', ...FEEDBACK_OPTIONS],
  configure: (options) =>
    rounding('rtn', configureUniform(options, { activationBits: 4 }), configureFeedback(options, 'unused')),
};

export const gptq: Method<GptqOptions> = {
  options: [...UNIFORM_OPTIONS, 'unsigned', 'damping'],
  configure: (options) =>
    rounding(
      'gptq',
      configureUniform(options, { activationBits: UNQUANTIZED }),
      configureFeedback(options, 'required'),
    ),
};
