import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import bindings from 'bindings';
import { DqError, messageOf } from './errors.js';

/** Raised whenever a native signature changes, together with native/addon/module.cpp. */
const INTERFACE_VERSION = 10;

export interface LoadedAddon {
  exports: unknown;
  path: string;
}

interface Candidate {
  label: string;
  locate(): string;
}

function usesMusl(): boolean {
  try {
    return readFileSync('/proc/self/maps', 'utf8').includes('ld-musl');
  } catch {
    return existsSync('/etc/alpine-release');
  }
}

// Bundled as an ES module there is no __dirname, and only DQ_ADDON_PATH can work.
export function packageRoot(): string {
  return resolve(__dirname, '..', '..');
}

function localBuild(): string {
  const options = { bindings: 'dq_kernels.node', module_root: packageRoot(), path: true };
  try {
    return bindings(options);
  } catch {
    throw new Error(`not found under ${join(packageRoot(), 'build')}`);
  }
}

function prebuild(): string {
  // prebuildify tags every platform but Alpine as glibc.
  const libc = process.platform === 'linux' && usesMusl() ? 'musl' : 'glibc';
  return join(packageRoot(), 'prebuilds', `${process.platform}-${process.arch}`, `dq-kernels.${libc}.node`);
}

function open(path: string): LoadedAddon {
  // Not require(): bundlers rewrite it.
  const module = { exports: {} as { interfaceVersion?: number } };
  process.dlopen(module, path);
  if (module.exports.interfaceVersion !== INTERFACE_VERSION) {
    throw new Error(`${path} was not built from this version of dq-kernels`);
  }
  return { exports: module.exports, path };
}

/** Loads DQ_ADDON_PATH if it is set, and otherwise a local build or the prebuild. */
export function loadAddon(): LoadedAddon {
  const explicit = process.env.DQ_ADDON_PATH;
  const candidates: Candidate[] = explicit
    ? [{ label: 'DQ_ADDON_PATH', locate: () => resolve(explicit) }]
    : [
        { label: 'a local build', locate: localBuild },
        { label: 'the prebuild', locate: prebuild },
      ];
  const failures: string[] = [];
  for (const { label, locate } of candidates) {
    try {
      return open(locate());
    } catch (error) {
      failures.push(`${label} (${messageOf(error)})`);
    }
  }
  throw new DqError(
    'DQ_ADDON_LOAD',
    `could not load the native addon. Tried ${failures.join(' and ')}. ` +
      'Run "npm rebuild dq-kernels" with a C++20 compiler installed, or set DQ_ADDON_PATH to a built .node file.',
  );
}
