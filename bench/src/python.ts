import { spawn, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

export const BENCH = join(__dirname, '..');
export const PYTHON = process.env.PYTHON ?? 'python3';

export function hasPackage(name: string): boolean {
  return spawnSync(PYTHON, ['-c', `import ${name}`]).status === 0;
}

/** Peers in a script of this folder, which answers each line that it is asked with a line of JSON. */
export function startPeers(
  script: string,
  args: readonly string[],
): Disposable & { ask(line?: string): Promise<unknown> } {
  const child = spawn(PYTHON, [join(BENCH, script), ...args], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  return {
    async ask(line) {
      if (line !== undefined) child.stdin.write(`${line}\n`);
      const { done, value } = await lines.next();
      if (done)
        throw new Error(`the peers stopped; bench/${script} says what they need, and PYTHON names the interpreter`);
      return JSON.parse(value);
    },
    [Symbol.dispose]: () => child.stdin.end(),
  };
}
