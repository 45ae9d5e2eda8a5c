/** Text encoders. One cannot write a text to be calibrated on, so it gets strings of its own common words. */
import { unsupported } from '../../../core/errors.js';
import { wholeNumber } from '../../../core/options.js';
import { Random } from '../../../core/random.js';
import { sumOf } from '../../../core/sum.js';
import type { Tensor } from '../../../core/tensor.js';
import { emptyCalibration } from '../../../methods/calibration/statistics.js';
import type { Quality } from '../../../quantize/reports.js';
import { series } from '../../../sampling/levels.js';
import { CALIBRATION_TOKENS, type CalibrationPlan, type Task } from '../../architecture.js';
import { ownTokensFor } from '../../effort.js';
import type { TokenInput } from '../language/network.js';
import type { Text } from '../language/options.js';
import { HELD_OUT_TEXT } from '../language/quality.js';
import { checkText, checkTokenIds, tokenizerOf } from '../language/text.js';
import { calibrationWindows } from '../language/windows.js';
import { embedTexts, freeSparePass } from './embedding.js';
import type { EncoderNetwork, EncoderState } from './network.js';
import { type SentenceSettings, sentenceSettingsOf } from './pooling.js';

/** Of the strings, in turn: queries, sentences and paragraphs. */
const LENGTHS = [8, 24, 24, 96];
const WINDOW = 128;
const HELD_OUT_TOKENS = 2048;
/** Words, parts of words and plain punctuation. It leaves out a vocabulary's unused places and rare letters. */
const WORD = /^(##|▁|Ġ)?(\p{L}{2,}|[a-z\d,.?'-])$/u;

/** An input of these tokens, between those that mark a text's ends. */
function marked(model: EncoderState, ids: readonly number[]): number[] {
  const { start = [], end = [] } = model.texts.tokenizer === undefined ? {} : tokenizerOf(model);
  const room = Math.max(model.network.contextLength - start.length - end.length, 0);
  return [...checkTokenIds(model, [...start, ...ids.slice(0, room), ...end].slice(0, model.network.contextLength))];
}

/** Vocabularies list their words from the commonest, so these follow Zipf's law. */
function wordStrings(model: EncoderState, tokens: number, seed: number): number[][] {
  const all = series(model.network.table.outFeatures, (id) => id);
  const tokenizer = model.texts.tokenizer === undefined ? undefined : tokenizerOf(model);
  const found = all.filter((id) => WORD.test(tokenizer?.tokenOf(id) ?? ''));
  const words = found.length > 0 ? found : all;
  const random = new Random(seed);
  const offset = 10;
  const draw = (): number =>
    words[Math.floor(offset * ((1 + words.length / offset) ** (random.uint32() / 2 ** 32) - 1))] as number;
  const count = Math.ceil((tokens * LENGTHS.length) / sumOf(LENGTHS, (length) => length));
  return series(count, (index) => marked(model, series(LENGTHS[index % LENGTHS.length] as number, draw)));
}

/** Those of one length share an input. */
function asInputs(texts: readonly number[][]): TokenInput[] {
  const byLength = new Map<number, number[][][]>();
  for (const ids of texts) {
    const batches = byLength.get(ids.length) ?? [];
    const last = batches.at(-1);
    if (last && (last.length + 1) * ids.length <= 4 * WINDOW) last.push(ids);
    else batches.push([ids]);
    byLength.set(ids.length, batches);
  }
  return [...byLength.values()].flat().map((sequences) => ({ sequences }));
}

function calibrationOn(text: Text | undefined, tokens: number | undefined): CalibrationPlan<EncoderNetwork> {
  return {
    share: 0,
    heldOut: async (model, { seed }) => asInputs(wordStrings(model, HELD_OUT_TOKENS, ~seed >>> 0)),
    async gather(model, { seed, signal }) {
      if (text === undefined)
        return { inputs: asInputs(wordStrings(model, tokens ?? ownTokensFor(model.layout), seed)) };
      const ids =
        typeof text === 'string'
          ? await tokenizerOf(model).encode(text, { limit: Infinity, addsStart: false, signal })
          : text;
      if (ids.length === 0) throw emptyCalibration();
      const windows = calibrationWindows(
        ids,
        tokens ?? CALIBRATION_TOKENS,
        Math.min(WINDOW, model.network.contextLength),
      );
      return { inputs: asInputs(windows.map((window) => marked(model, window))) };
    },
  };
}

/** The loss is 1 less the cosine of a text's mean vector to the float one, which is half its relative squared error. */
function seedGradient({ data, shape }: Tensor, { data: gradient }: Tensor, random: Random): number {
  const [texts = 0, tokens = 0, width = 0] = shape;
  for (let first = 0; first < data.length; first += tokens * width) {
    const sums = series(width, (channel) =>
      sumOf(
        series(tokens, (token) => first + token * width + channel),
        (at) => data[at] as number,
      ),
    );
    const length = Math.sqrt(sumOf(sums, (sum) => sum * sum)) || 1;
    const signs = series(width, () => (random.uint32() & 1 ? 1 : -1) / length);
    for (let token = 0; token < tokens; token++) gradient.set(signs, first + token * width);
  }
  return 2 * texts;
}

async function qualityOf(quantized: EncoderState, float: EncoderState, signal?: AbortSignal): Promise<Quality> {
  const texts =
    float.texts.tokenizer === undefined ? wordStrings(float, 256, 0) : HELD_OUT_TEXT.split(/(?<=[.?])\s+|\n\n/);
  const settings: SentenceSettings = { ...sentenceSettingsOf(float), normalizes: true };
  const embed = (model: EncoderState): Promise<Tensor> =>
    embedTexts(model, texts, { settings, truncate: true, signal }).finally(() => freeSparePass(model));
  const own = (await embed(quantized)).data as Float32Array;
  const exact = (await embed(float)).data;
  return { cosine: own.reduce((sum, value, at) => sum + value * (exact[at] as number), 0) / texts.length };
}

export const ENCODER: Task<EncoderNetwork> = {
  name: 'text encoder',
  hasTimesteps: false,
  quantizeOptions: ['calibration'],
  tuneOptions: [],
  calibrationAdvice: 'pass a text as calibration, or leave calibrationTokens above 0',
  measures: { harmlessLoss: 0.0002, seedGradient, qualityOf },

  planCalibration({ calibration }: { calibration?: Text }, { tokens, isChoosing, isRequired }) {
    if (calibration !== undefined)
      return calibrationOn(
        checkText('calibration', calibration),
        tokens === undefined ? undefined : wholeNumber('calibrationTokens', tokens, 1, Number.MAX_SAFE_INTEGER),
      );
    if (tokens === undefined ? !isChoosing && !isRequired : wholeNumber('calibrationTokens', tokens, 0, 2 ** 24) === 0)
      return undefined;
    return calibrationOn(undefined, tokens);
  },

  planTuning() {
    throw unsupported('tuning a text encoder');
  },
};
