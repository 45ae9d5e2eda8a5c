/** Rounding with no transform: to nearest, which is the baseline, or with GPTQ's error feedback. */
import type { Statistics } from './calibration/statistics.js';
import { configureFeedback, FEEDBACK_OPTIONS, type FeedbackChoice, type FeedbackOptions } from './feedback.js';
import { type CommonOptions, type ConfiguredMethod, type Method, UNQUANTIZED } from './method.js';
import { fitScalar } from './scalar.js';
import { checkRanges, type RangeOptions, staticActivations } from './static-ranges.js';
import {
  configureUniform,
  UNIFORM_OPTIONS,
  type UniformGrids,
  type UniformOptions,
  type UnsignedOption,
} from './uniform.js';

export interface RtnOptions extends CommonOptions, UniformOptions, UnsignedOption, RangeOptions, FeedbackOptions {
  method: 'rtn';
}

export interface GptqOptions extends Omit<RtnOptions, 'method' | 'errorFeedback'> {
  method: 'gptq';
}

function rounding(
  method: string,
  { activationRanges = 'dynamic' }: RangeOptions,
  grids: UniformGrids,
  feedback: FeedbackChoice,
): ConfiguredMethod {
  const { weights, activation, shifted } = grids;
  const [isStatic, perStep] = [checkRanges(activationRanges, grids), activationRanges === 'per-step'];
  return {
    tokens: isStatic ? 'required' : feedback.demand,
    gram: feedback.demand,
    usesSteps: perStep,
    fit: (input) =>
      fitScalar(input, {
        method,
        transform: { attributes: { rotation: 'none', width: input.inFeatures, ...shifted }, tensors: {} },
        activation: isStatic ? staticActivations(input.statistics as Statistics, grids, perStep) : activation,
        weights,
        feedback: feedback.of(input),
      }),
  };
}

export const rtn: Method<RtnOptions> = {
  options: [...UNIFORM_OPTIONS, 'unsigned', 'activationRanges', ...FEEDBACK_OPTIONS],
  configure: (options) =>
    rounding('rtn', options, configureUniform(options, { activationBits: 4 }), configureFeedback(options, 'unused')),
};

export const gptq: Method<GptqOptions> = {
  options: [...UNIFORM_OPTIONS, 'unsigned', 'activationRanges', 'damping'],
  configure: (options) =>
    rounding(
      'gptq',
      options,
      configureUniform(options, { activationBits: UNQUANTIZED }),
      configureFeedback(options, 'required'),
    ),
};
