/** Quantizes the output head. A few of its inputs are hundreds of times the others, so those stay in float. */
import { DqError } from '../../../core/errors.js';
import { FloatLayer } from '../../../layers/float-layer.js';
import { configureQuantizer, type QuantizeOptions } from '../../../methods/index.js';
import { asChosen, checkOnCpu, quantizeChosen } from '../../quantize.js';
import { layerIn, type NewParts } from '../../state.js';
import { calibrationOn } from './index.js';
import type { Text } from './options.js';
import type { LanguageState } from './text.js';

/** This is enough for the Gram matrix of one layer. */
const HEAD_TOKENS = 4096;

/** Checks them too. */
export function headOptions(weightBits: number, isCalibrated: boolean): QuantizeOptions {
  const options = { method: isCalibrated ? 'gptq' : 'rtn', weightBits, activationBits: 16, groupSize: 64 } as const;
  configureQuantizer(options);
  return options;
}

/** Given a text, error feedback moves the rounding error away from the large inputs. */
export async function quantizeHead(
  model: LanguageState,
  weightBits: number,
  text: Text | undefined,
  signal?: AbortSignal,
): Promise<NewParts> {
  const { head, table } = model.network;
  const layerOptions = { ...headOptions(weightBits, text !== undefined), signal };
  const calibration = text === undefined ? undefined : calibrationOn(text, HEAD_TOKENS);
  checkOnCpu(model);
  const float = await layerIn(model, head);
  if (!(float instanceof FloatLayer)) throw new DqError('DQ_NO_LAYERS', "the model's head is already quantized");
  const { layers = [] } = await quantizeChosen(model, [asChosen(head, float, { treatment: 'quantize' }, signal)], {
    layerOptions,
    calibration,
  });
  // The table stays in float, even where it was the head's tensor that served for both.
  return { layers: [[table.name, await layerIn(model, table)], ...layers] };
}
