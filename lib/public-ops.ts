/** The operations for a model of your own. Each returns a new tensor, with its input's dtype and device. */
export { embedding } from './layers/embedding.js';
export { type AttentionOptions, attention } from './ops/public/attention.js';
export { KvCache, type KvCacheOptions } from './ops/public/kv-cache.js';
export { type RopeOptions, rope } from './ops/public/rope.js';
export { add, gelu, layerNorm, multiply, type NormOptions, rmsNorm, silu } from './ops/public/rows.js';
export type { RopeScaling } from './ops/rope-scaling.js';
