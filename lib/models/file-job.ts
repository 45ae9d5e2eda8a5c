/** What the two ways of making a checkpoint share: quantizing a float model, and converting another tool's. */
import type { CheckpointSink } from '../checkpoint/containers/checkpoint-writer.js';
import type { ModelTexts } from '../checkpoint/containers/format.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import type { SourceModel, SourceTensor } from '../checkpoint/sources/source-model.js';
import type { FloatWeights } from '../checkpoint/sources/weight-reader.js';
import type { Tensor } from '../core/tensor.js';
import type { QuantizeOptions } from '../methods/index.js';
import type { AttentionOptions } from '../quantize/attention-options.js';
import type { CalibrationFile } from '../quantize/calibration-source.js';
import type { FinishedLayers } from '../quantize/finished-layers.js';
import type { LayerReport } from '../quantize/layer-quantizer.js';
import type { QuantizeReport, Recipe } from '../quantize/reports.js';
import type { Selection } from '../quantize/selection.js';
import type { Shard } from '../quantize/shards.js';
import type { CalibrationPlan } from './architecture.js';

export interface FileOptions extends Selection, AttentionOptions, HubOptions {
  layerOptions: QuantizeOptions;
  bits?: number;
  maxSize?: number | string;
  recipe?: Recipe;
  /** The path of layer inputs or saved statistics. */
  calibrationFile?: string;
  /** The text to run a language model on. */
  calibrationText?: string;
  calibrationTokens?: number;
  /** The runs of the pipeline that the model is a part of, in place of any other calibration. */
  run?: CalibrationPlan;
  /** That pipeline's config for the model, whose file may then have another tool's names. */
  pipelineConfig?: string;
  /** What the model's own code says of a layer, where that is at hand. It outranks a guess, but not an architecture. */
  formOf?(layer: string): Partial<Pick<FloatWeights, 'transposed' | 'window'>> | undefined;
  skipsQuality?: boolean;
  /** For the layers that modulate by the time, which keep float activations. */
  modulationBits?: number;
  unsignedLayers?: readonly string[];
  /** Writes only this share of the layers, for `mergeShards`. */
  shard?: Shard;
  /** Where slow layers wait until the output is whole. */
  finished?: FinishedLayers;
  /** `name` is the layer or tensor in hand. */
  onProgress?: (fraction: number, name: string) => void;
}

export interface FileReport extends QuantizeReport {
  /** The tool whose layers were converted, if they were not quantized here. */
  importedFrom?: string;
  inputBytes: number;
  outputBytes: number;
  /** Over the quantized layers. */
  bitsPerWeight: number;
  /** The share of the source's parameters that are weights of quantized layers, in all shards. */
  coverage: number;
  layers: LayerReport[];
  /** How many of them an earlier run had finished. */
  resumedLayers: number;
  keptTensors: number;
  keptBytes: number;
}

export interface Job extends FileOptions {
  source: SourceModel;
  config: string | undefined;
  texts: ModelTexts;
  calibration: CalibrationFile | undefined;
  warn(warning: string): void;
}

/** What goes into the output. */
export interface Work extends Partial<Disposable>, Omit<QuantizeReport, 'quality' | 'warnings'> {
  /** The share of all progress that planning has reported. */
  done?: number;
  /** Those of other shards too. */
  layerNames: string[];
  /** In the source, of this shard's layers. */
  layerBytes: number;
  kept: readonly SourceTensor[];
  coverage(layers: readonly LayerReport[]): number;
  /** Of the weights of all shards' layers, as JSON. */
  sampleSource?(): Promise<string>;
  addLayers(
    sink: Pick<CheckpointSink, 'addLayer'>,
    onProgress: NonNullable<FileOptions['onProgress']>,
  ): Promise<LayerReport[]>;
  /** Tensors that are new, or that stand in for kept ones. They are known once the layers are done. */
  madeTensors?(): Promise<ReadonlyMap<string, Tensor>>;
  /** Compares the file that was written with the source. Undefined for a model that does not run. */
  judge?(output: string): Promise<Pick<QuantizeReport, 'quality' | 'warnings'>>;
}
