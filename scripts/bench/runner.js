// Runs the command for the tables of quality. Each run has one thread, and as many run at once as there are cores.
// In a folder that the caller names, the results stay, and the next call runs only what is missing.
const { execFile } = require('node:child_process');
const { createHash } = require('node:crypto');
const { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { availableParallelism, tmpdir } = require('node:os');
const { join } = require('node:path');
const { promisify } = require('node:util');
const { root } = require('../run.js');

const TELL_TIME = 'data:text/javascript,process.on("exit",()=>console.error(JSON.stringify(process.cpuUsage())))';

class Runner {
  #folder;
  #idle = availableParallelism();
  /** @type {(() => void)[]} */
  #waiting = [];
  #started = new Map();

  /** @param {string | undefined} kept */
  constructor(kept) {
    this.#folder = kept ?? mkdtempSync(join(tmpdir(), 'dq-bench-'));
    mkdirSync(this.#folder, { recursive: true });
    if (kept === undefined) process.on('exit', () => rmSync(this.#folder, { recursive: true }));
  }

  /** The command's report, with the processor's time as `minutes`. @param {string[]} args */
  run(...args) {
    const saved = this.#pathFor(args, 'json');
    if (!this.#started.has(saved)) this.#started.set(saved, this.#runOnce(args, saved));
    return this.#started.get(saved);
  }

  /** The same for a command that writes a file, which is at `path`. @param {string} extension @param {string[]} args */
  async write(extension, ...args) {
    const path = this.#pathFor(args, extension);
    return { ...(await this.run(...args, '-o', path)), path };
  }

  /** @param {string[]} args @param {string} extension */
  #pathFor(args, extension) {
    return join(this.#folder, `${createHash('sha256').update(args.join(' ')).digest('hex').slice(0, 16)}.${extension}`);
  }

  /** @param {string[]} args @param {string} saved */
  async #runOnce(args, saved) {
    if (this.#idle-- <= 0) await new Promise((resolve) => this.#waiting.push(() => resolve(undefined)));
    try {
      if (!existsSync(saved)) writeFileSync(saved, JSON.stringify(await timed(args)));
      return JSON.parse(readFileSync(saved, 'utf8'));
    } finally {
      this.#idle++;
      this.#waiting.shift()?.();
    }
  }
}

/** @param {string[]} args */
async function timed(args) {
  const command = ['--import', TELL_TIME, join(root, 'dist', 'cli', 'main.js'), ...args, '--json'];
  const env = { ...process.env, DQ_THREADS: '1' };
  const { stdout, stderr } = await promisify(execFile)(process.execPath, command, { env });
  const { user, system } = JSON.parse(stderr.trim().split('\n').at(-1) ?? '');
  return { args, ...JSON.parse(stdout), minutes: (user + system) / 6e7 };
}

/** @param {string[]} head @param {string[][]} rows */
function printTable(head, rows) {
  const rule = head.map((_, column) => (column === 0 ? '---' : '--:'));
  console.log(`${[head, rule, ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n')}\n`);
}

/** The mean over seeds, with the least and the most. @param {number[]} values @param {number} digits */
function spreadOf(values, digits) {
  const mean = (values.reduce((sum, value) => sum + value) / values.length).toFixed(digits);
  const [least, most] = [Math.min(...values), Math.max(...values)].map((value) => value.toFixed(digits));
  return least === most ? mean : `${mean} (${least} to ${most})`;
}

module.exports = { printTable, Runner, spreadOf };
