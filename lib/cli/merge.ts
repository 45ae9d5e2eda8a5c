import { Command } from 'commander';
import { mergeShards } from '../quantize/merge.js';
import { jsonFlag, outputFlag } from './flags.js';
import { interruptible } from './interrupt.js';
import { checkOutputs } from './output-check.js';
import { formatBytes, type JsonFlag, ProgressBar, report } from './terminal.js';

async function run(shards: string[], flags: JsonFlag & { output: string }): Promise<void> {
  const { output } = flags;
  const bar = new ProgressBar();
  const result = await interruptible(async (signal) => {
    await checkOutputs([output], { files: shards });
    return mergeShards(shards, output, {
      signal,
      onProgress: (fraction, name) => bar.update('merging', fraction, name),
    });
  }).finally(() => bar.clear());
  report(flags, { output, ...result }, () => [
    `Shards: ${result.shards}. Layers: ${result.layers.length}, at ${result.bitsPerWeight.toFixed(2)} bits per weight.`,
    `Wrote ${output}: ${formatBytes(result.outputBytes)}.`,
    ...result.warnings.map((warning) => `Warning: ${warning}.`),
  ]);
}

export function mergeCommand(): Command {
  return new Command('merge')
    .description('Join the outputs of "quantize --shard" into one file')
    .argument('<shards...>', 'All shards of one job, in any order')
    .addOption(outputFlag())
    .addOption(jsonFlag())
    .action(run);
}
