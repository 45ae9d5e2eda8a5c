import { Command } from 'commander';
import { type Device, openGpu } from '../core/devices.js';
import { describeGpu, VERSION } from '../core/info.js';
import { invalid } from '../core/options.js';
import { selftest } from '../gpu/selftest.js';
import { deviceFlag, jsonFlag } from './flags.js';
import { formatGpu } from './info.js';
import { interruptible } from './interrupt.js';
import { formatShare, type JsonFlag, ProgressBar, report, table } from './terminal.js';

type Flags = JsonFlag & { device: Device; full?: boolean };

async function run(flags: Flags, bar: ProgressBar, signal: AbortSignal): Promise<void> {
  const { device, full } = flags;
  if (device === 'cpu') throw invalid('--device', 'a GPU, since the CPU is what it is compared with', device);
  await openGpu(device, signal);
  const { gpu } = describeGpu(device);
  const result = await selftest(device, {
    signal,
    full,
    onProgress: (fraction) => bar.update('checking', fraction, ''),
  });
  bar.clear();
  const { passed, checks, kernels, untestedKernels } = result;
  const platform = `${process.platform}-${process.arch}`;
  report(flags, { version: VERSION, platform, gpu, simulated: gpu.simulated, ...result }, () => [
    `dq-kernels ${VERSION} on ${platform}, ${formatGpu(gpu)}`,
    '',
    ...table(checks, [
      ['check', 'left', ({ name }) => name],
      [
        'against the CPU',
        'left',
        ({ failure, shareOfTolerance }) =>
          failure
            ? `FAILED: ${failure}`
            : shareOfTolerance
              ? `ok, ${formatShare(shareOfTolerance)} of the tolerance`
              : 'ok, the same bits',
      ],
    ]),
    '',
    ...(untestedKernels.length > 0 ? [`Not run: ${untestedKernels.join(', ')}`] : []),
    `${passed ? 'PASSED' : 'FAILED'}: ${kernels - untestedKernels.length} of ${kernels} kernels ran${gpu.simulated ? ', simulated on the CPU' : ''}.`,
  ]);
  if (!passed) process.exitCode = 1;
}

export function selftestCommand(): Command {
  return new Command('selftest')
    .description("Check every one of a GPU's kernels against the CPU")
    .addOption(deviceFlag('cuda'))
    .option('--full', 'Also check layers and attention at the sizes of large models, which takes minutes')
    .addOption(jsonFlag())
    .action((flags: Flags) => {
      const bar = new ProgressBar();
      return interruptible((signal) => run(flags, bar, signal)).finally(() => bar.clear());
    });
}
