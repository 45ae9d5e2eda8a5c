/** The options of `tune`, and each recipe's presets. */

import { checkPath } from '../checkpoint/containers/files.js';
import { DqError, show } from '../core/errors.js';
import {
  type AbortOptions,
  checkOptionNames,
  invalid,
  numberBetween,
  oneOf,
  optionalCallback,
  optionalSignal,
  trueOrFalse,
  wholeNumber,
} from '../core/options.js';
import { checkSeed } from '../methods/method.js';
import { ADAM, OPTIMIZERS, type OptimizerSettings } from '../optim/optimizer.js';
import { FROM_FLOAT_METHODS, RECIPES, type Recipe, TRAITS } from './recipes.js';

export const TARGETS = ['teacher', 'truth'] as const;

export interface TuneOptions extends AbortOptions {
  /** Default `pv-tuning`. docs/reference/tuning.md says what each trains. */
  recipe?: Recipe;
  /** Steps; where the recipe goes block by block, for each block. */
  iterations?: number;
  /** A budget for the steps. The rates fall as it runs out, so a run that meets it is not repeatable. */
  seconds?: number;
  /** Sequences or images in a step. */
  batchSize?: number;
  /** The most data to train on. */
  tokens?: number;
  /** Default `adam`. */
  optimizer?: OptimizerSettings['optimizer'];
  /** For `adamw`. Default 0.01. */
  weightDecay?: number;
  /** Of the continuous parameters, as a share of their size. */
  learningRate?: number;
  /** Of the targets that the codes follow, as a share of their row's size. 0 freezes the codes. For AdaRound, of its logits. */
  codeRate?: number;
  /** Both rates are absolute and constant, as in the papers. */
  absoluteRates?: boolean;
  /** The most codes of a layer that a step searches, as a share of all. */
  subspace?: number;
  /** The most that new codes move a layer in a step, as a share of its norm. May be Infinity. */
  trustRatio?: number;
  /** What the targets forget at each step: 0 is straight-through, and 1 keeps no buffer. */
  bufferDecay?: number;
  /** Above 0, codes are drawn from the two nearest. */
  temperature?: number;
  /** For `robuq`: gives each layer's activations 1 to 4 bits, with at most this mean over the multiplies. */
  meanActivationBits?: number;
  /** The steps that each layer trains alone at each width before its loss counts. Default 0. */
  profileIterations?: number;
  /** For `q-dm`: the output aims at the teacher's (the default), or at the true noise. */
  target?: (typeof TARGETS)[number];
  /** For `adaround` and `gradient-aligned`: the weight of what drives each rounding up or down, against the block's first loss. Default 4. */
  roundingPenalty?: number;
  /** The next four are for `gradient-aligned`. Steps on the samples' weights, before each block. Default 20. */
  metaIterations?: number;
  /** How far a look ahead moves the weights, as a share of their rounding error. Default 0.1. */
  lookAheadRate?: number;
  /** The learning rate of the sample weights' logits between two of Adam's steps. Default 1. */
  provisionalRate?: number;
  /** Adam's learning rate for the sample weights. Default 0.05. */
  commitRate?: number;
  /** For `aquatic-diff`: the optimizers forget their state after each sampling run. Default true. */
  resets?: boolean;
  /** Of the order of the data. Default 0. */
  seed?: number;
  /** A folder for the run's state, from which the same call goes on after it was cut off. */
  resume?: string | URL;
  onProgress?: (fraction: number) => void;
}

type Numbers =
  'iterations' | 'batchSize' | 'tokens' | 'learningRate' | 'codeRate' | 'subspace' | 'trustRatio' | 'bufferDecay';
export type Preset = Record<Numbers, number>;
/** For the recipes that suit a kind of model. */
export type Presets = Partial<Record<Recipe, Preset>>;

/** All that the result depends on. */
export interface Settings extends Preset, OptimizerSettings {
  recipe: Recipe;
  seconds: number;
  absoluteRates: boolean;
  temperature: number;
  meanActivationBits: number | undefined;
  profileIterations: number;
  target: (typeof TARGETS)[number];
  roundingPenalty: number;
  metaIterations: number;
  lookAheadRate: number;
  provisionalRate: number;
  commitRate: number;
  resets: boolean;
  seed: number;
}

/** The options that only some recipes take. */
const OWNERS = {
  meanActivationBits: ['robuq'],
  target: ['q-dm'],
  roundingPenalty: ['adaround', 'gradient-aligned'],
  metaIterations: ['gradient-aligned'],
  lookAheadRate: ['gradient-aligned'],
  provisionalRate: ['gradient-aligned'],
  commitRate: ['gradient-aligned'],
  resets: ['aquatic-diff'],
} as const;

const NAMES = [
  ...Object.keys(OWNERS),
  'recipe',
  'iterations',
  'seconds',
  'batchSize',
  'tokens',
  'optimizer',
  'weightDecay',
  'learningRate',
  'codeRate',
  'absoluteRates',
  'subspace',
  'trustRatio',
  'bufferDecay',
  'temperature',
  'profileIterations',
  'seed',
  'resume',
  'signal',
  'onProgress',
];
const CODE_OPTIONS = ['subspace', 'trustRatio', 'bufferDecay', 'temperature'] as const;

export function roundsSoftly({ recipe }: Settings): boolean {
  return recipe === 'adaround' || recipe === 'gradient-aligned';
}

export function recipeOf({ recipe = 'pv-tuning' }: TuneOptions): Recipe {
  return oneOf('recipe', recipe, RECIPES);
}

export function checkTuneNames(options: TuneOptions, more: readonly string[]): void {
  checkOptionNames(options, [...NAMES, ...more], 'tune');
  optionalSignal(options.signal);
  optionalCallback('onProgress', options.onProgress);
  if (options.resume !== undefined) checkPath(options.resume);
}

function checkFit(recipe: Recipe, presets: Presets, methods: readonly string[]): void {
  const refuse = (need: string): never => {
    throw new DqError('DQ_UNSUPPORTED', `recipe ${show(recipe)} needs ${need}`);
  };
  const { methods: needed, fromFloat } = TRAITS[recipe];
  const got = `got ${show([...new Set(methods)])}`;
  if (presets[recipe] === undefined) refuse('a diffusion model');
  if (needed && !methods.some((method) => needed.includes(method)))
    refuse(`layers of the method ${needed.map(show).join(' or ')}, ${got}`);
  if (fromFloat && !methods.every((method) => FROM_FLOAT_METHODS.includes(method)))
    refuse(`layers of the methods ${FROM_FLOAT_METHODS.join(', ')}, ${got}`);
}

/** `methods` made the layers, or are about to. */
export function configureTuning(options: TuneOptions, presets: Presets, methods: readonly string[]): Settings {
  const recipe = recipeOf(options);
  checkFit(recipe, presets, methods);
  const preset = { ...(presets[recipe] as Preset) };
  // LiftUQ's block correction trains its signs.
  if (recipe === 'blockwise' && !methods.includes('liftuq')) preset.codeRate = 0;
  const given = <Name extends Numbers>(name: Name): number => options[name] ?? preset[name];
  const {
    seconds = Infinity,
    optimizer = 'adam',
    weightDecay = 0.01,
    absoluteRates = false,
    temperature = 0,
    meanActivationBits,
    profileIterations = 0,
    seed = 0,
  } = options;
  const settings: Settings = {
    recipe,
    iterations: wholeNumber('iterations', given('iterations'), 0, 2 ** 31),
    seconds: numberBetween('seconds', seconds, 0, Infinity),
    batchSize: wholeNumber('batchSize', given('batchSize'), 1, 4096),
    tokens: wholeNumber('tokens', given('tokens'), 1, 2 ** 30),
    optimizer: oneOf('optimizer', optimizer, OPTIMIZERS),
    betas: ADAM.betas,
    weightDecay: numberBetween('weightDecay', weightDecay, 0, 1),
    learningRate: numberBetween('learningRate', given('learningRate'), 0, 1e6),
    codeRate: numberBetween('codeRate', given('codeRate'), 0, 1e6),
    absoluteRates: trueOrFalse('absoluteRates', absoluteRates),
    subspace: numberBetween('subspace', given('subspace'), 0, 1),
    trustRatio: numberBetween('trustRatio', given('trustRatio'), 0, Infinity),
    bufferDecay: numberBetween('bufferDecay', given('bufferDecay'), 0, 1),
    temperature: numberBetween('temperature', temperature, 0, 1e6),
    meanActivationBits:
      meanActivationBits === undefined ? undefined : numberBetween('meanActivationBits', meanActivationBits, 1, 4),
    profileIterations: wholeNumber('profileIterations', profileIterations, 0, 2 ** 31),
    target: oneOf('target', options.target ?? 'teacher', TARGETS),
    roundingPenalty: numberBetween('roundingPenalty', options.roundingPenalty ?? 4, 0, 1e6),
    metaIterations: wholeNumber('metaIterations', options.metaIterations ?? 20, 0, 2 ** 31),
    lookAheadRate: numberBetween('lookAheadRate', options.lookAheadRate ?? 0.1, 0, 1e6),
    provisionalRate: numberBetween('provisionalRate', options.provisionalRate ?? 1, 0, 1e6),
    commitRate: numberBetween('commitRate', options.commitRate ?? 0.05, 0, 1),
    resets: trueOrFalse('resets', options.resets ?? true),
    seed: checkSeed(seed),
  };
  if (options.weightDecay !== undefined) oneOf('optimizer, with weightDecay,', optimizer, ['adamw']);
  for (const [name, owners] of Object.entries(OWNERS)) {
    if (options[name as keyof typeof OWNERS] !== undefined) oneOf(`recipe, with ${name},`, recipe, owners);
  }
  const unused =
    roundsSoftly(settings) && [...CODE_OPTIONS, 'learningRate' as const].find((name) => options[name] !== undefined);
  if (unused)
    throw new DqError(
      'DQ_UNKNOWN_OPTION',
      `recipe ${show(recipe)} learns only which way each weight rounds, so it has no option ${show(unused)}`,
    );
  if (profileIterations > 0) numberBetween('meanActivationBits, with profileIterations,', meanActivationBits, 1, 4);
  const idle = settings.codeRate === 0 && CODE_OPTIONS.find((name) => options[name] !== undefined);
  if (idle) throw invalid(`codeRate, with ${idle},`, 'above 0', 0);
  if (settings.codeRate > 0 && methods.includes('glvq')) {
    throw new DqError(
      'DQ_UNSUPPORTED',
      `recipe ${show(recipe)} would move codes here, which glvq's lattices do not allow; use "distill" or "blockwise", with no codeRate`,
    );
  }
  return settings;
}
