/// <reference lib="esnext.disposable" preserve="true" />
export { loadLayers, saveLayers } from './checkpoint/layer-files.js';
export { type Device, type Info, type Isa, info } from './core/devices.js';
export type { DType } from './core/dtype.js';
export { DqError, type ErrorCode } from './core/errors.js';
export { Tensor } from './core/tensor.js';
export type { ForwardOptions, OutputOptions } from './layers/forward-options.js';
export { QLinear, type SharedOptions } from './layers/qlinear.js';
export type { QuantizeOptions } from './methods/index.js';
