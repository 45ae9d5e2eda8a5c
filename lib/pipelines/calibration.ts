/** Calibrates a pipeline's transformer on states of its own runs, in float, from a user's prompts. */
import { snapshot } from '../core/tensor.js';
import type { CalibrationPlan } from '../models/architecture.js';
import type { PassInput } from '../models/pass.js';
import { series } from '../sampling/levels.js';
import { Runner } from '../sampling/runner.js';
import { scheduleOf } from '../sampling/schedule.js';
import type { Assembly } from './assembly.js';
import { inputFor, promptedNetwork } from './denoising.js';
import { Engine } from './engine.js';
import type { Conditioning } from './families/family.js';
import { activationBytes, checkRoom, roomOn } from './memory.js';
import type { RunSettings } from './options.js';
import { planRun } from './run-plan.js';
import { Stages } from './stages.js';

const USUAL_TOKENS = 32768;
/** By default the runs have half of the pipeline's sides. The activations' statistics hardly depend on the size. */
const SHRINK = 2;

/** `tokens` decides how many states are kept. They are spread evenly over the steps, and take the prompts in turn. */
export function calibrationOn(
  assembly: Assembly,
  prompts: readonly string[],
  settings: RunSettings,
  tokens = USUAL_TOKENS,
): CalibrationPlan {
  const plan = planRun(assembly, settings, SHRINK);
  const schedule = scheduleOf(plan.sampler);
  const steps = schedule.steps.length;
  const count = Math.min(Math.max(Math.ceil(tokens / plan.tokens), 1), prompts.length * steps);
  // Every state waits at each layer until that is quantized.
  const bytes = assembly.transformer.info.leastBytes + count * activationBytes(assembly, plan);
  checkRoom(`calibrating on ${count} states`, bytes, roomOn('cpu'), 'give fewer calibration tokens');
  const states = series(count, (index) => {
    const prompt = index % prompts.length;
    const isNegative = plan.isGuided && (prompt + Math.floor(index / prompts.length)) % 2 === 1;
    return { prompt, step: Math.floor(((index + 0.5) * steps) / count), isNegative };
  });

  return {
    share: 0.5,
    heldOut: async () => [],
    async gather(model, { seed, signal, onProgress }) {
      const conditions = await new Engine(assembly).encode(prompts.slice(0, count), plan, new Stages({ signal }));
      const network = promptedNetwork(model, plan.shape, conditions);
      // The seed is mirrored, so that those that people sample with are held out.
      using runner = new Runner(schedule, [network], { seed: ~seed >>> 0, signal, onProgress });
      runner.expectRuns(1);
      const inputs: PassInput[] = [];
      for (const batch of runner.batches) {
        let state = await runner.start(batch);
        for (const { prompt, step, isNegative } of states.filter((own) => own.prompt === batch.firstSample)) {
          while (state.index < step) state = await runner.step(state, () => [network, {}]);
          const conditioning = (isNegative ? conditions.negative : conditions.prompts[prompt]) as Conditioning;
          inputs.push(inputFor(snapshot(state.x), plan.sampler.timesteps[step] as number, conditioning));
        }
      }
      return { inputs };
    },
  };
}
