#!/usr/bin/env node
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Command, CommanderError } from 'commander';
import { codeOf, DqError, messageOf } from '../core/errors.js';
import { VERSION } from '../core/info.js';
import { benchCommand } from './bench.js';
import { evalCommand } from './eval.js';
import { withFlagNames } from './flag-names.js';
import { generateCommand } from './generate.js';
import { infoCommand } from './info.js';
import { inspectCommand } from './inspect.js';
import { mergeCommand } from './merge.js';
import { quantizeCommand } from './quantize.js';
import { sampleCommand } from './sample.js';
import { selftestCommand } from './selftest.js';
import { report } from './terminal.js';
import { tuneCommand } from './tune.js';

const ENVIRONMENT_HELP = `
Environment:
  DQ_THREADS       threads per call (default: the CPUs this process may use)
  DQ_ISA           portable, avx2, avxvnni, avx512 or neon (default: the fastest available)
  DQ_ADDON_PATH    the native addon to load
  DQ_CUDA_DRIVER   the CUDA driver's library (default: the system's)
  DQ_CUDA_KERNELS  the .fatbin file of CUDA kernels (default: the package's)
  DQ_CUBLAS        cuBLAS's library, for bench to compare with
  HF_HOME, HF_HUB_CACHE, HF_TOKEN, HF_ENDPOINT, HF_HUB_OFFLINE  for hf: models`;

const USAGE_EXIT_CODE = 2;

/** The command whose action has started. */
let running: Command | undefined;

function buildProgram(): Command {
  const program = new Command('dq-kernels')
    .description('Fast low-bit kernels for diffusion transformers and language models')
    .version(VERSION)
    .addHelpText('after', ENVIRONMENT_HELP)
    .configureOutput({ outputError: () => {} })
    .hook('preAction', (_, command) => {
      running = command;
    })
    .exitOverride();
  for (const command of [
    infoCommand(),
    quantizeCommand(),
    mergeCommand(),
    tuneCommand(),
    inspectCommand(),
    generateCommand(),
    sampleCommand(),
    benchCommand(),
    evalCommand(),
    selftestCommand(),
  ]) {
    program.addCommand(command.copyInheritedSettings(program));
  }
  return program;
}

function asDqError(error: unknown): DqError {
  if (error instanceof DqError) return error;
  if (!(error instanceof CommanderError)) return new DqError('DQ_INTERNAL', messageOf(error));
  const code = error.code === 'commander.unknownOption' ? 'DQ_UNKNOWN_OPTION' : 'DQ_INVALID_ARGUMENT';
  return new DqError(code, `${error.message.replace(/^error: /, '').replaceAll('\n', ' ')} (see --help)`);
}

function fail(failure: unknown): void {
  // Help and the version are printed already.
  if (failure instanceof CommanderError && /^commander\.(help|version)/.test(failure.code)) {
    process.exitCode = failure.exitCode === 0 ? 0 : USAGE_EXIT_CODE;
    return;
  }
  const { code, message: own } = asDqError(failure);
  const message = running ? withFlagNames(own, running) : own;
  process.stderr.write(`dq-kernels: ${code}: ${message}\n`);
  if (process.argv.includes('--json')) report({ json: true }, { error: { code, message } }, () => []);
  process.exitCode ??= code === 'DQ_INVALID_ARGUMENT' || code === 'DQ_UNKNOWN_OPTION' ? USAGE_EXIT_CODE : 1;
}

/**
 * Node 20 can hang as it ends: it waits for V8's background compiler, which may be waiting for a collection that large
 * arrays have made due. After one, none is due.
 */
function collectGarbage(): void {
  setFlagsFromString('--expose-gc');
  runInNewContext('gc')();
}

// A reader such as `head` may close the pipe early, and a terminal may hang up.
for (const stream of [process.stdout, process.stderr]) {
  stream.on('error', (error) => {
    if (codeOf(error) !== 'EPIPE' && codeOf(error) !== 'EIO') throw error;
  });
}
buildProgram().parseAsync().catch(fail).finally(collectGarbage);
