import { Command, Option } from 'commander';
import { type Device, openGpu } from '../core/devices.js';
import { printable } from '../core/errors.js';
import { describeGpu } from '../core/info.js';
import { Model } from '../models/model.js';
import { ofTask } from '../models/registry.js';
import { stopGenerating, streamText } from '../models/tasks/language/generation/index.js';
import {
  checkGenerateOptions,
  checkLimits,
  type GenerateOptions,
  type GenerationReport,
  type Prompt,
} from '../models/tasks/language/generation/options.js';
import { LANGUAGE } from '../models/tasks/language/index.js';
import type { LanguageNetwork } from '../models/tasks/language/network.js';
import { type LanguageState, tokenizerOf } from '../models/tasks/language/text.js';
import { collect, decimal, deviceFlag, integer, jsonFlag, MODEL_HELP } from './flags.js';
import { interruptible } from './interrupt.js';
import { type JsonFlag, ProgressBar, report } from './terminal.js';

interface Flags extends JsonFlag, Omit<GenerateOptions, 'signal' | 'onFinish'> {
  prompt: string;
  system?: string;
  raw?: boolean;
  tokenizer?: string;
  device: Device;
}

const MORE_HELP = `
A model that has a chat template answers the prompt, and any other continues it.
The text goes to standard output as it comes, and the rates to standard error.

Examples:
  dq-kernels generate hf:HuggingFaceTB/SmolLM2-135M-Instruct --prompt "Why is the sky blue?"
  dq-kernels generate model.gguf --raw --prompt "Once upon a time" --temperature 0.8 --seed 1`;

function promptOf({ texts }: LanguageState, { prompt, system, raw }: Flags): Prompt {
  if (raw || (texts.chatTemplate === undefined && system === undefined)) return prompt;
  return [...(system === undefined ? [] : [{ role: 'system', content: system }]), { role: 'user', content: prompt }];
}

/** A model's words are a file's, so they may move to a new line or column and do nothing else. */
function shown(piece: string): string {
  return piece.replace(/[^\n\t]+/g, printable);
}

function describeRate(tokens: number, perSecond: number | undefined): string {
  return `${tokens} ${tokens === 1 ? 'token' : 'tokens'}${perSecond === undefined ? '' : ` at ${perSecond.toFixed(1)} a second`}`;
}

async function generate(input: string, flags: Flags, bar: ProgressBar, signal: AbortSignal): Promise<void> {
  const { prompt: _prompt, system: _system, raw: _raw, tokenizer, device, json, ...options } = flags;
  const settings = checkGenerateOptions({ ...options, signal }, 'generate');
  if (device !== 'cpu') await openGpu(device, signal);
  const hub = { signal, onDownload: bar.onDownload };
  using loaded = await Model.load<LanguageNetwork>(input, { wanted: ofTask(LANGUAGE), tokenizer, ...hub });
  using model = await loaded.to(device, signal);
  bar.clear();
  const { state } = model;
  // One call has no others to leave memory for.
  const job = { ...settings, limits: checkLimits({ cacheBytes: Number.MAX_SAFE_INTEGER }), stopsAtEnd: true };
  tokenizerOf(state);
  // This does what only a first call has to, so that it is not timed.
  await streamText(state, promptOf(state, flags), { ...job, maxTokens: 0 }).next();

  let text = '';
  let counts!: GenerationReport;
  const times = [performance.now()];
  const onFinish = (own: GenerationReport): void => {
    counts = own;
  };
  const onToken = (): void => void times.push(performance.now());
  try {
    for await (const piece of streamText(state, promptOf(state, flags), { ...job, onToken, onFinish })) {
      text += piece;
      if (!json) process.stdout.write(shown(piece));
    }
  } finally {
    stopGenerating(state);
    if (!json && !text.endsWith('\n')) process.stdout.write('\n');
  }

  const isTimed = device === 'cpu' || !describeGpu(device).gpu.simulated;
  const rate = (tokens: number, from = NaN, to = NaN): number | undefined =>
    isTimed && tokens > 0 && to > from ? (1000 * tokens) / (to - from) : undefined;
  const promptTokensPerSecond = rate(counts.promptTokens, times[0], times[1]);
  const tokensPerSecond = rate(counts.generatedTokens - 1, times[1], times.at(-1));
  if (json) return report(flags, { text, ...counts, promptTokensPerSecond, tokensPerSecond, device }, () => []);
  const cut = counts.finishReason === 'length' ? ' The text was cut off there; see --max-tokens.' : '';
  process.stderr.write(
    `\nRead ${describeRate(counts.promptTokens, promptTokensPerSecond)}. Wrote ${describeRate(counts.generatedTokens, tokensPerSecond)}.${cut}\n`,
  );
}

export function generateCommand(): Command {
  return new Command('generate')
    .description('Have a language model answer or continue a prompt, and print its rates')
    .argument('<model>', MODEL_HELP)
    .requiredOption('--prompt <text>', 'What to answer or continue')
    .option('--system <text>', 'A system message, before the prompt')
    .addOption(new Option('--raw', 'Continue the prompt as it is, with no chat template').conflicts('system'))
    .option('--max-tokens <n>', 'The most tokens to write (default: 256, or as many as fit)', integer)
    .option('--temperature <t>', 'Above 0, draw each token at random (default: 0, the likeliest)', decimal)
    .option('--top-k <n>', 'Draw among so many of the likeliest tokens (default: all)', integer)
    .option('--top-p <p>', 'Draw among the likeliest that together have this probability (default: 1)', decimal)
    .option('--min-p <p>', "Draw among those with this share of the likeliest's probability (default: 0)", decimal)
    .option('--repetition-penalty <n>', 'Above 1, make earlier tokens less likely (default: 1)', decimal)
    .option('--seed <n>', 'For the draws (default: a new one each time)', integer)
    .option('--stop <text>', 'End before this text (repeatable)', collect(String))
    .option('--tokenizer <file>', "A tokenizer.json, in place of the model's own")
    .addOption(deviceFlag('cpu'))
    .addOption(jsonFlag())
    .addHelpText('after', MORE_HELP)
    .action((input: string, flags: Flags) => {
      const bar = new ProgressBar();
      return interruptible((signal) => generate(input, flags, bar, signal)).finally(() => bar.clear());
    });
}
