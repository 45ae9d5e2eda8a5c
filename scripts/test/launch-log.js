// Runs work on the test device, and reads what it counted for each launch.
const { mkdtempSync, readFileSync, rmSync, truncateSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { testDeviceEnvironment } = require('./device.js');

/** An RTX 4090's. */
const MULTIPROCESSORS = 128;

/**
 * docs/internals/test-device.md explains the fields.
 * @typedef {object} Launch
 * @property {string} kernel
 * @property {number[]} grid
 * @property {boolean} fromGraph
 * @property {number} instructions
 * @property {number} mma
 * @property {number} bankConflicts
 * @property {number} mainLoopBankConflicts
 * @property {number} sectorsWritten
 * @property {{ sectors: number, distinctSectors: number }[]} reads
 */

/**
 * A process can do this once, before it opens a GPU. `take` returns the launches since its last call.
 * @param {readonly string[]} generations
 * @param {(take: () => Launch[]) => Promise<void>} work
 * @param {number} multiprocessors
 */
async function withLaunchLog(generations, work, multiprocessors = MULTIPROCESSORS) {
  const folder = mkdtempSync(join(tmpdir(), 'dq-launches-'));
  const log = join(folder, 'launches.jsonl');
  writeFileSync(log, '');
  const settings = { DQ_TEST_DEVICE_LOG: log, DQ_TEST_DEVICE_SMS: `${multiprocessors}` };
  Object.assign(process.env, testDeviceEnvironment(generations), settings);
  try {
    await work(() => {
      const lines = readFileSync(log, 'utf8').split('\n').slice(0, -1);
      truncateSync(log);
      return lines.map((line) => JSON.parse(line));
    });
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** @param {string[][]} rows */
function printTable(rows) {
  const widths = rows[0]?.map((_, column) => Math.max(...rows.map((row) => row[column]?.length ?? 0))) ?? [];
  for (const row of rows)
    console.log(row.map((cell, column) => cell[column ? 'padStart' : 'padEnd'](widths[column] ?? 0)).join('  '));
  console.log();
}

module.exports = { MULTIPROCESSORS, printTable, withLaunchLog };
