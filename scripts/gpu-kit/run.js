// Runs the kit's stages, goes on after one that fails, and adds each to report.md as soon as it ends.
const { spawn } = require('node:child_process');
const { appendFileSync, closeSync, openSync, writeFileSync } = require('node:fs');
const { openGpu } = require('../../dist/core/devices.js');
const { describeGpu, VERSION } = require('../../dist/core/info.js');
const { stagesFor } = require('./stages.js');

const REPORT = 'report.md';
/** The whole run stays under nine minutes. */
const DEADLINE = Date.now() + 510_000;
const LEAST_MS = 5_000;

/** @param {string} text */
function say(text) {
  appendFileSync(REPORT, `${text}\n`);
}

/**
 * Its output goes straight into the report, so that a crash of the machine loses none.
 * @param {import('./stages.js').Stage} stage
 * @param {number} limit in milliseconds
 * @returns {Promise<string>}
 */
function execute({ command: [program = '', ...args], env }, limit) {
  const file = openSync(REPORT, 'a');
  // In a process group of its own, so that a profiler's children end with it.
  const child = spawn(program, args, {
    env: { ...process.env, ...env },
    stdio: ['ignore', file, file],
    detached: true,
  });
  closeSync(file);
  const stop = () => child.pid && process.kill(-child.pid, 'SIGKILL');
  const interrupt = () => {
    stop();
    process.exit(130);
  };
  process.once('SIGINT', interrupt).once('SIGTERM', interrupt);
  return new Promise((resolve) => {
    const timer = setTimeout(() => {
      resolve('FAILED: it ran out of time');
      stop();
    }, limit);
    /** @param {string} outcome */
    const finish = (outcome) => {
      clearTimeout(timer);
      process.off('SIGINT', interrupt).off('SIGTERM', interrupt);
      resolve(outcome);
    };
    child.on('error', ({ message }) => finish(`FAILED: ${message}`));
    child.on('exit', (status, signal) => finish(status === 0 ? 'passed' : `FAILED: it ended with ${signal ?? status}`));
  });
}

/** @param {import('./stages.js').Stage} stage */
async function runStage(stage) {
  say(`\n## ${stage.name}\n`);
  const reason = Date.now() < DEADLINE && stage.whyNot?.();
  if (reason) return `skipped: ${reason}`;
  const start = Date.now();
  if (DEADLINE - start < LEAST_MS) return `skipped: no time was left; run it alone with ./run ${stage.name}`;
  say('```');
  const outcome = await execute(stage, Math.min(1000 * stage.seconds, DEADLINE - start));
  say('```');
  return `${outcome}, after ${Math.round((Date.now() - start) / 1000)} s`;
}

/** @param {string[]} wanted */
async function main(wanted) {
  writeFileSync(REPORT, `# dq-kernels ${VERSION} on a GPU\n\n`);
  await openGpu('cuda');
  const { gpu } = describeGpu('cuda');
  say(`\`${JSON.stringify(gpu)}\``);
  if (gpu.simulated) say('\nThis is the test device: the kernels ran on the CPU, and nothing was timed.');
  const stages = stagesFor(gpu);
  const names = stages.map(({ name }) => name);
  if (!wanted.every((name) => names.includes(name))) throw new Error(`the stages are ${names.join(', ')}`);
  const outcomes = [];
  for (const stage of stages.filter(({ name }) => wanted.length === 0 || wanted.includes(name))) {
    const outcome = await runStage(stage);
    say(outcome);
    outcomes.push(`- ${stage.name}: ${outcome}`);
    console.log(outcomes.at(-1));
  }
  say(`\n## Summary\n\n${outcomes.join('\n')}`);
  if (outcomes.some((outcome) => outcome.includes('FAILED'))) throw new Error(`a stage failed; see ${REPORT}`);
  console.log(`No stage failed. ${REPORT} has the details.`);
}

main(process.argv.slice(2)).catch((error) => {
  say(`\nFAILED: ${error.message}`);
  console.error(`FAILED: ${error.message}`);
  process.exitCode = 1;
});
