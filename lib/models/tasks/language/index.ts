/** Causal language models: they are calibrated and tuned on a text. */
import { wholeNumber } from '../../../core/options.js';
import { emptyCalibration } from '../../../methods/calibration/statistics.js';
import type { CalibrationPlan, Task } from '../../architecture.js';
import type { LanguageNetwork, TokenInput } from './network.js';
import type { Text, TextTuneOptions } from './options.js';
import { checkText, idsOf } from './text.js';
import { cutIntoChunks, PRESETS, trainingTaskOf } from './training.js';
import { calibrationWindows } from './windows.js';

export function calibrationOn(text: Text, tokens: number): CalibrationPlan<LanguageNetwork> {
  checkText('calibration', text);
  return {
    share: 0,
    async gather(model, { signal }) {
      const ids = await idsOf(model, 'calibration', text, signal);
      if (text.length === 0 || ids.length === 0) throw emptyCalibration();
      const windows = calibrationWindows(ids, tokens, model.network.windowLength);
      return { inputs: windows.map((window): TokenInput => ({ sequences: [window] })) };
    },
  };
}

export const LANGUAGE: Task<LanguageNetwork> = {
  name: 'language model',
  hasTimesteps: false,
  quantizeOptions: ['calibration'],
  tuneOptions: ['text', 'contextLength'],
  calibrationAdvice: 'pass a text as calibration',

  planCalibration({ calibration }: { calibration?: Text }, tokens) {
    if (calibration === undefined) return undefined;
    return calibrationOn(calibration, wholeNumber('calibrationTokens', tokens, 1, Number.MAX_SAFE_INTEGER));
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
