import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** A folder for as long as it is in use, or one that the user names, which stays. */
export class Scratch {
  readonly #folder: string;
  readonly #isKept: boolean;

  constructor(kept?: string) {
    this.#folder = kept ?? mkdtempSync(join(tmpdir(), 'dq-bench-'));
    this.#isKept = kept !== undefined;
    mkdirSync(this.#folder, { recursive: true });
  }

  path(name: string): string {
    return join(this.#folder, name);
  }

  /** The path of a file or a folder, which `make` writes unless an earlier run has. */
  async made(name: string, make: (path: string) => unknown): Promise<string> {
    const path = this.path(name);
    if (existsSync(path)) return path;
    rmSync(`${path}.part`, { recursive: true, force: true });
    await make(`${path}.part`);
    renameSync(`${path}.part`, path);
    return path;
  }

  [Symbol.dispose](): void {
    if (!this.#isKept) rmSync(this.#folder, { recursive: true });
  }
}
