// Where `npm test` leaves the kernels and the test device, and how a process is made to use them.
const { existsSync } = require('node:fs');
const { join } = require('node:path');
const { root } = require('../run.js');

const FATBIN = join(root, 'prebuilds', 'cuda', 'dq-kernels.fatbin');
const TEST_DEVICE = join(root, 'build-device', 'libcuda-test.so');
const GENERATIONS = ['75', '86', '89', '90', '120'];

/**
 * Says so if not, and in CI then fails.
 * @param {string} what is skipped without them
 */
function hasTestDevice(what) {
  if (existsSync(FATBIN) && existsSync(TEST_DEVICE)) return true;
  console.error(`SKIPPED ${what}: run "npm run build:cuda -- --test-device" first`);
  if (process.env.CI) process.exit(1);
  return false;
}

/** @param {readonly string[]} generations one GPU for each */
function testDeviceEnvironment(generations) {
  return { DQ_CUDA_DRIVER: TEST_DEVICE, DQ_TEST_DEVICE: generations.join() };
}

module.exports = { FATBIN, GENERATIONS, TEST_DEVICE, hasTestDevice, testDeviceEnvironment };
