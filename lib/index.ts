/// <reference lib="esnext.disposable" preserve="true" />
export { loadCalibration, saveCalibration } from './checkpoint/calibration-files.js';
export type { ImportOptions } from './checkpoint/importers/options.js';
export { loadLayers, saveLayers } from './checkpoint/layer-files.js';
export { type LoadedLora, loadLora } from './checkpoint/lora/index.js';
export { loadTensors } from './checkpoint/tensor-files.js';
export type { Device } from './core/devices.js';
export type { DType } from './core/dtype.js';
export { DqError, type ErrorCode } from './core/errors.js';
export { type Gpu, type Info, type Isa, info } from './core/info.js';
export { Tensor } from './core/tensor.js';
export { type Autotuned, type AutotuneOptions, autotune } from './gpu/autotune.js';
export { Graph } from './gpu/graph.js';
export { Batcher, type BatcherOptions, type BatchFunction } from './layers/batcher.js';
export { FloatLinear } from './layers/float-linear.js';
export type { Lora } from './layers/lora.js';
export { type ConvForwardOptions, type ConvQuantizeOptions, QConv2d } from './layers/qconv2d.js';
export { QLinear, type SharedOptions } from './layers/qlinear.js';
export { Calibration } from './methods/calibration/index.js';
export type { QuantizeOptions } from './methods/index.js';
export { Dit, Unet } from './models/faces/diffusion-models.js';
export { Encoder } from './models/faces/encoder.js';
export {
  Gpt2,
  type Gpt2QuantizeOptions,
  type Gpt2TuneOptions,
  LanguageModel,
  type LanguageTuneOptions,
} from './models/faces/language-model.js';
export type { DiffusionQuantizeOptions, DiffusionTuneOptions } from './models/tasks/diffusion/options.js';
export type { ChatMessage, GenerateOptions, GenerationReport } from './models/tasks/language/generation/options.js';
export type { LanguageQuantizeOptions, Perplexity } from './models/tasks/language/options.js';
export type { ForwardOptions, OutputOptions } from './ops/linear/forward-options.js';
export type {
  PipelineCalibrateOptions,
  PipelineGenerateOptions,
  PipelineLoadOptions,
  PipelineResult,
} from './pipelines/options.js';
export { Pipeline } from './pipelines/pipeline.js';
export * as ops from './public-ops.js';
export type { QuantizeReport, Recipe } from './quantize/reports.js';
export { Correction, type CorrectionOptions } from './sampling/corrections/index.js';
export type { Denoiser, DenoiserStep, Scorer } from './sampling/denoiser.js';
export { type SampleOptions, Sampler } from './sampling/sampler.js';
export type { SamplerOptions } from './sampling/schedule.js';
export type { TuneReport } from './tuning/index.js';
