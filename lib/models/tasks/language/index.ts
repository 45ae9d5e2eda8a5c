/** Causal language models: they are tuned on a text, and calibrated on one or on their own. */

import type { JobOptions } from '../../../core/jobs.js';
import { wholeNumber } from '../../../core/options.js';
import { emptyCalibration } from '../../../methods/calibration/statistics.js';
import { CALIBRATION_TOKENS, type CalibrationData, type CalibrationPlan, type Task } from '../../architecture.js';
import { ownTokensFor } from '../../effort.js';
import type { LanguageNetwork, TokenInput } from './network.js';
import type { Text, TextTuneOptions } from './options.js';
import { sampleOwnText } from './own-text.js';
import { qualityOf, seedGradient } from './quality.js';
import { checkText, idsOf, type LanguageState } from './text.js';
import { cutIntoChunks, PRESETS, trainingTaskOf } from './training.js';
import { calibrationWindows } from './windows.js';

/** Sensitivity is measured on this share of the tokens that a model calibrates itself on, in sequences that a tape can hold. */
const HELD_OUT_SHARE = 1 / 4;
const HELD_OUT_LENGTH = 128;

function inWindows({ network }: LanguageState, ids: readonly number[], tokens: number): CalibrationData {
  return {
    inputs: calibrationWindows(ids, tokens, network.windowLength).map(
      (window): TokenInput => ({ sequences: [window] }),
    ),
  };
}

async function heldOut(model: LanguageState, job: JobOptions & { seed: number }): Promise<TokenInput[]> {
  const texts = await sampleOwnText(model, HELD_OUT_SHARE * ownTokensFor(model.layout), HELD_OUT_LENGTH, {
    ...job,
    seed: ~job.seed >>> 0,
  });
  return texts.map((ids) => ({ sequences: [ids] }));
}

export function calibrationOn(text: Text, tokens: number): CalibrationPlan<LanguageNetwork> {
  checkText('calibration', text);
  return {
    share: 0,
    heldOut,
    async gather(model, { signal }) {
      const ids = await idsOf(model, 'calibration', text, signal);
      if (text.length === 0 || ids.length === 0) throw emptyCalibration();
      return inWindows(model, ids, tokens);
    },
  };
}

function selfCalibration(tokens: number | undefined): CalibrationPlan<LanguageNetwork> {
  return {
    share: 0.2,
    needsWholeModel: true,
    heldOut,
    async gather(model, job) {
      const count = tokens ?? ownTokensFor(model.layout);
      // The samples are short, which is quicker, and are joined so that a window's later positions count too.
      return inWindows(model, (await sampleOwnText(model, count, 2 * HELD_OUT_LENGTH, job)).flat(), count);
    },
  };
}

export const LANGUAGE: Task<LanguageNetwork> = {
  name: 'language model',
  hasTimesteps: false,
  quantizeOptions: ['calibration'],
  tuneOptions: ['text', 'contextLength'],
  calibrationAdvice: 'pass a text as calibration, or leave calibrationTokens above 0',
  measures: { harmlessLoss: 0.002, seedGradient, qualityOf },

  planCalibration({ calibration }: { calibration?: Text }, { tokens, isChoosing, isRequired }) {
    if (calibration !== undefined)
      return calibrationOn(
        calibration,
        wholeNumber('calibrationTokens', tokens ?? CALIBRATION_TOKENS, 1, Number.MAX_SAFE_INTEGER),
      );
    if (tokens === undefined ? !isChoosing && !isRequired : wholeNumber('calibrationTokens', tokens, 0, 2 ** 24) === 0)
      return undefined;
    return selfCalibration(tokens);
  },

  planTuning({ network }, { text, contextLength = network.windowLength, signal }: TextTuneOptions<unknown>) {
    wholeNumber('contextLength', contextLength, 1, network.contextLength);
    return {
      presets: PRESETS,
      async prepare(teacher, { tokens }) {
        const chunks = cutIntoChunks(await idsOf(teacher, 'text', text, signal, tokens), contextLength);
        return {
          calibration: { calibration: chunks.all.slice(0, -chunks.heldOut).flat() },
          trainingTaskFor: (student) => trainingTaskOf(student, teacher, chunks, signal),
        };
      },
    };
  },
};
