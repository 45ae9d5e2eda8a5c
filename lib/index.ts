/// <reference lib="esnext.disposable" preserve="true" />
export { loadCalibration, saveCalibration } from './checkpoint/calibration-files.js';
export type { ImportOptions } from './checkpoint/importers/options.js';
export { loadLayers, saveLayers } from './checkpoint/layer-files.js';
export { type LoadedLora, loadLora } from './checkpoint/lora/index.js';
export type { Device } from './core/devices.js';
export type { DType } from './core/dtype.js';
export { DqError, type ErrorCode } from './core/errors.js';
export { type Gpu, type Info, type Isa, info } from './core/info.js';
export { Tensor } from './core/tensor.js';
export { type Autotuned, type AutotuneOptions, autotune } from './gpu/autotune.js';
export { Graph } from './gpu/graph.js';
export type { ForwardOptions, OutputOptions } from './layers/forward-options.js';
export type { Lora } from './layers/lora.js';
export { QLinear, type SharedOptions } from './layers/qlinear.js';
export { Calibration } from './methods/calibration/index.js';
export type { QuantizeOptions } from './methods/index.js';
export { Gpt2, type Gpt2QuantizeOptions, type Perplexity } from './models/gpt2/index.js';
