const { existsSync } = require('node:fs');
const { FATBIN, GENERATIONS, TEST_DEVICE, testDeviceEnvironment } = require('./scripts/test/device.js');

// Here, because a test's own process.env is a copy that native code cannot see.
if (existsSync(FATBIN) && existsSync(TEST_DEVICE)) Object.assign(process.env, testDeviceEnvironment(GENERATIONS));
else console.error('SKIPPED the CUDA tests: run "npm run build:cuda -- --test-device" first');

module.exports = {
  roots: ['<rootDir>/test'],
  testMatch: ['**/*.test.ts'],
  transform: { '\\.ts$': ['@swc/jest', { jsc: { target: 'es2022', parser: { syntax: 'typescript' } } }] },
  moduleNameMapper: { '^(\\.{1,2}/.*)\\.js$': '$1' },
  setupFiles: ['<rootDir>/test/support/setup.ts'],
  // The default leaves a core idle, which on two cores is half the machine.
  maxWorkers: '100%',
  testTimeout: 120_000,
};
