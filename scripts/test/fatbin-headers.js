// The fatbin is put together by hand. This reads how it labels each image, and how nvcc would.
const { execFileSync } = require('node:child_process');
const { mkdtempSync, readFileSync, rmSync, writeFileSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { cudaRoot } = require('../build/cuda-toolkit.js');

const FILE_HEADER_BYTES = 16;
const FIXED_BYTES = 64;

/** The fixed part of each image's header, but for its size: its kind, version, target and flags. @param {string} path */
function imageHeaders(path) {
  const file = readFileSync(path);
  const headers = [];
  for (let at = FILE_HEADER_BYTES; at < file.length; at += file.readUInt32LE(at + 4) + file.readUInt32LE(at + 8))
    headers.push(file.toString('hex', at, at + 8) + file.toString('hex', at + 16, at + FIXED_BYTES));
  return headers.sort();
}

/** @param {readonly string[]} targets all get machine code, and 90 its PTX too */
function nvccHeaders(targets) {
  const folder = mkdtempSync(join(tmpdir(), 'dq-fatbin-'));
  try {
    const [source, fatbin] = [join(folder, 'empty.cu'), join(folder, 'empty.fatbin')];
    writeFileSync(source, '__global__ void empty() {}\n');
    const codes = [
      ...targets.map((target) => `arch=compute_${target.startsWith('8') ? 80 : target},code=sm_${target}`),
      'arch=compute_90,code=compute_90',
    ];
    const flags = ['-fatbin', '-no-compress', ...codes.flatMap((code) => ['-gencode', code])];
    execFileSync(join(cudaRoot(), 'bin', 'nvcc'), [...flags, '-o', fatbin, source]);
    return imageHeaders(fatbin);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

module.exports = { imageHeaders, nvccHeaders };
