/** The layers that the selftest checks. Together they reach every GEMM and GEMV. */
import type { QuantizeOptions } from '../methods/index.js';

/** `exact` ones have one integer sum for each output, so they must give the CPU's bits. */
export const FORMATS: readonly [name: string, options: QuantizeOptions, exact?: boolean][] = [
  ['orbitquant W4A4', {}, true],
  ['orbitquant W2A4, three rounds, unbiased', { weightBits: 2, rounds: 3, unbiased: true }, true],
  ['orbitquant W3A3', { weightBits: 3, activationBits: 3 }, true],
  ['orbitquant W6A6', { weightBits: 6, activationBits: 6 }, true],
  ['orbitquant W8A8', { weightBits: 8, activationBits: 8 }, true],
  ['orbitquant W4A16', { activationBits: 16 }],
  ['orbitquant INT4', { format: 'int' }, true],
  ['orbitquant NVFP4', { format: 'nvfp4' }],
  ['rtn W4A4', { method: 'rtn' }, true],
  ['rtn W4A8', { method: 'rtn', activationBits: 8 }, true],
  ['rtn W4A8 in groups of 128', { method: 'rtn', activationBits: 8, groupSize: 128 }],
  ['rtn W4A4 in groups of 64, unsigned', { method: 'rtn', groupSize: 64, unsigned: true }],
  [
    'rtn W5A8 in groups of 64, zero points',
    { method: 'rtn', weightBits: 5, activationBits: 8, groupSize: 64, symmetric: false },
  ],
  ['rtn W7A4 in groups of 32', { method: 'rtn', weightBits: 7, groupSize: 32 }],
  [
    'rtn W8A8 in groups of 48, zero points',
    { method: 'rtn', weightBits: 8, activationBits: 8, groupSize: 48, symmetric: false },
  ],
  ['rtn MXFP4', { method: 'rtn', format: 'mxfp4' }],
  ['rtn W4A16 in groups of 128, zero points', { method: 'rtn', activationBits: 16, groupSize: 128, symmetric: false }],
  ['rtn W3A16 in groups of 32', { method: 'rtn', weightBits: 3, activationBits: 16, groupSize: 32 }],
  ['rtn NVFP4 weights only', { method: 'rtn', format: 'nvfp4', activationBits: 16 }],
  ['svdquant INT4', { method: 'svdquant', refinements: 1 }],
  ['svdquant NVFP4', { method: 'svdquant', format: 'nvfp4', refinements: 1 }],
  ['aqlm 2x8', { method: 'aqlm', activationBits: 8, iterations: 0 }, true],
  [
    'aqlm 1x10 in vectors of 9, weights only',
    { method: 'aqlm', codebooks: 1, codeBits: 10, vectorLength: 9, iterations: 0 },
  ],
  ['liftuq 7x16', { method: 'liftuq', weightBits: 2.3 }],
  [
    'vptq with outliers and a residual',
    { method: 'vptq', activationBits: 8, codeBits: 9, residualBits: 4, outliers: 0.05, iterations: 1 },
    true,
  ],
  ['vptq, weights only', { method: 'vptq', iterations: 1 }],
  ['glvq 2.5 bits', { method: 'glvq', weightBits: 2.5, activationBits: 8, iterations: 1 }, true],
  ['glvq, weights only', { method: 'glvq', vectorLength: 16, iterations: 1 }],
  ['aec-svq, symmetric', { method: 'aec-svq', symmetric: true, iterations: 1 }],
  ['robuq ternary', { method: 'robuq' }],
];
