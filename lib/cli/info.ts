import { Command } from 'commander';
import { type Gpu, info } from '../core/info.js';
import { jsonFlag } from './flags.js';
import { formatBytes, type JsonFlag, report } from './terminal.js';

export function formatGpu({ name, computeCapability, memoryBytes, cudaVersion, simulated }: Gpu): string {
  const facts = `compute capability ${computeCapability}, ${formatBytes(memoryBytes)}, driver for CUDA ${cudaVersion}`;
  return `${name}: ${facts}${simulated ? ', simulated' : ''}`;
}

export function infoCommand(): Command {
  return new Command('info')
    .description('Show the instruction set, threads and devices in use')
    .addOption(jsonFlag())
    .action((flags: JsonFlag) => {
      const found = info();
      report(flags, found, () => [
        `dq-kernels ${found.version}`,
        `instruction set  ${found.isa} (this CPU runs ${found.supportedIsas.join(', ')}; choose with DQ_ISA)`,
        `threads          ${found.threads} (set with DQ_THREADS)`,
        `devices          ${found.devices.join(', ')}`,
        ...found.gpus.map((gpu) => `${gpu.device.padEnd(16)} ${formatGpu(gpu)}`),
        ...Object.entries(found.unavailable).map(([device, reason]) => `unavailable      ${device}: ${reason}`),
        `addon            ${found.addon}`,
      ]);
    });
}
