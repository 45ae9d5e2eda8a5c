import { Command } from 'commander';
import { info } from '../core/devices.js';
import { jsonFlag } from './flags.js';
import { type JsonFlag, report } from './terminal.js';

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
        ...Object.entries(found.unavailable).map(([device, reason]) => `unavailable      ${device}: ${reason}`),
        `addon            ${found.addon}`,
      ]);
    });
}
