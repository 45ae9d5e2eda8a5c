// Runs the test device's own tests, and then the conformance suite on it as each generation, several at a time.
const { execFile } = require('node:child_process');
const { availableParallelism } = require('node:os');
const { join } = require('node:path');
const { promisify } = require('node:util');
const { root, run } = require('../run.js');
const { FATBIN, GENERATIONS, hasTestDevice, testDeviceEnvironment } = require('./device.js');

/** @param {string[]} waiting */
async function takeTurns(waiting) {
  for (let generation = waiting.shift(); generation !== undefined; generation = waiting.shift()) {
    const env = { ...process.env, ...testDeviceEnvironment([generation]), DQ_TEST_DEVICE_MEMORY: `${2 ** 28}` };
    const { stdout, stderr } = await promisify(execFile)(join(root, 'build-native', 'dq_tests'), ['cuda', FATBIN], {
      env,
    }).catch((failure) => {
      process.exitCode = 1;
      return { stdout: failure.stdout, stderr: failure.stderr || `${failure.message}\n` };
    });
    process.stderr.write(stdout + stderr);
  }
}

if (hasTestDevice('the CUDA conformance tests')) {
  run(join('build-device', 'dq_device_tests'), []);
  const waiting = [...GENERATIONS];
  for (let worker = 0; worker < availableParallelism(); worker++) takeTurns(waiting);
}
