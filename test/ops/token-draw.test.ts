import fc from 'fast-check';
import { Tensor } from '../../lib/index.js';
import { indicesOf } from '../../lib/ops/lookup.js';
import { eagerOps } from '../../lib/ops/table.js';
import { drawWords, NO_TOKEN } from '../../lib/ops/token-draw.js';
import { GPUS } from '../support/gpus.js';
import { normal } from '../support/tensors.js';

const PLAIN = { repetitionPenalty: 1, seen: [], temperature: 1, topK: 0, topP: 1, minP: 0, uniform: 0.5 };

async function drawOn(device, row, draws) {
  const logits = await Tensor.from(
    draws.flatMap(() => [...row]),
    [draws.length, row.length],
  ).to(device);
  const out = Tensor.zeros([draws.length], 'f32', device);
  await eagerOps().tokenDraw({
    logits,
    words: await drawWords(draws.map((own) => ({ ...PLAIN, ...own }))).to(device),
    out,
  });
  return [...indicesOf(await out.to('cpu'))];
}

/** Each token's probability in float64, by sorting, as transformers' processors do. */
function probabilitiesOf(row, { repetitionPenalty, seen, temperature, topK, topP, minP }) {
  const logits = [...row].map((logit, id) =>
    seen.includes(id) ? logit * repetitionPenalty ** (logit > 0 ? -1 : 1) : logit,
  );
  const weights = logits.map((logit) => Math.exp((logit - Math.max(...logits)) / temperature));
  const massOf = (ids) => ids.reduce((sum, id) => sum + weights[id], 0);
  const top = [...weights.keys()].sort((a, b) => weights[b] - weights[a]).slice(0, topK || undefined);
  const kept = top.filter(
    (id, rank) => (rank === 0 || massOf(top.slice(0, rank)) < topP * massOf(top)) && weights[id] >= minP,
  );
  return weights.map((weight, id) => (kept.includes(id) ? weight / massOf(kept) : 0));
}

describe.each(['cpu', ...GPUS.slice(0, 1)])('on %s', (device) => {
  test('a draw falls where the probabilities of a float64 reference put it', async () => {
    const settings = fc.record({
      repetitionPenalty: fc.constantFrom(1, 1.5),
      seen: fc.uniqueArray(fc.nat(20)),
      temperature: fc.constantFrom(0.3, 1, 4),
      topK: fc.constantFrom(0, 1, 7, 5000),
      topP: fc.constantFrom(0, 0.5, 0.9, 1),
      minP: fc.constantFrom(0, 0, 0.1, 1),
    });
    const uniforms = device === 'cpu' ? [0, 0.1, 0.37, 0.5, 0.8, 0.99, 1 - 2 ** -24] : [0.37, 1 - 2 ** -24];
    const holds = async (classes, seed, own) => {
      const row = normal([classes], seed).data.map((value) => 2 * value);
      const shares = probabilitiesOf(row, own);
      const drawn = await drawOn(
        device,
        row,
        uniforms.map((uniform) => ({ ...own, uniform })),
      );
      for (const [index, id] of drawn.entries()) {
        const before = shares.slice(0, id).reduce((a, b) => a + b, 0);
        expect(shares[id]).toBeGreaterThan(0);
        // Weights and sums are f32.
        expect(Math.abs(uniforms[index] - before - shares[id] / 2)).toBeLessThanOrEqual(shares[id] / 2 + 1e-5);
      }
    };
    const numRuns = device === 'cpu' ? 200 : 12;
    await fc.assert(fc.asyncProperty(fc.constantFrom(1, 33, 300), fc.nat(), settings, holds), { numRuns, seed: 1 });
  });

  test('with no temperature it is the first of the likeliest, and a row that is not finite has none', async () => {
    const greedy = [{ temperature: 0 }, { temperature: 1e-30 }, { temperature: 0, repetitionPenalty: 2, seen: [1, 3] }];
    expect(await drawOn(device, [1, 3, 2, 3], greedy)).toEqual([1, 1, 2]);
    for (const bad of [NaN, Infinity])
      expect(await drawOn(device, [1, bad], [{}, greedy[0]])).toEqual([NO_TOKEN, NO_TOKEN]);
  });
});
