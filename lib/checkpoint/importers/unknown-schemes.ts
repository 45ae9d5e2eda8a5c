/** Makes sure that what no importer has taken is really floats, and otherwise names the scheme. */
import { codeOf, DqError, show } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { floatsOf } from '../../core/tensor.js';
import { companionsOf, FP8_SCALES } from '../sources/companions.js';
import type { SourceModel, SourceTensor } from '../sources/source-model.js';
import { isFloat, readFloatTensor } from '../sources/weight-reader.js';
import { readSettings } from './importer.js';

/** Tensors that give a scheme away, whatever dtype its codes hide in. */
const SIGNS: [scheme: string, name: RegExp][] = [
  ["bitsandbytes' LLM.int8()", /\.SCB$/],
  ['bitsandbytes', /\.weight\.(absmax|quant_state)/],
  ['HQQ', /\.W_q$/],
  ['quanto', /\.weight\._(data|scale)/],
  ['torchao', /\._weight_\w+$/],
  ['EXL2', /\.q_(weight|invperm)$/],
  ['EXL3 or QTIP', /\.trellis$/],
  ['QuIP#', /\.Qidxs$/],
  ['ModelOpt', /\.(weight_scale_2|pre_quant_scale)$/],
  ['MXFP4', /_proj_(blocks|scales)$/],
  ['compressed-tensors', /\.(weight_packed|bitmask)$/],
  ['GPTQ or AWQ', /\.qweight$/],
];

/** Beside a weight, these say how to decode it. */
const DECODING_ROLE =
  /^(weight[._].+|.+_weight_?(scale|zero).*|w_?scales?|q?scales?_w.*|q?zeros?|zero_points?|biases|absmax|g_idx|codebooks?|lookup_table)$/;
/** These hold the ranges of activations, which we measure ourselves. */
const ACTIVATION_ROLE =
  /^((input|output|act|activation|[qkv]|kv)_(global_)?(scale|zero_point)(_ub)?|scale_input|qscale_act|comfy_quant)$/;
/** The two halves of PyTorch's weight norm, and of its spectral norm and pruning. */
const PARAMETRIZATION = /^weight_(g|v|u|orig|mask)$/;

interface Finding {
  tensor: SourceTensor;
  problem: string;
}

/** Float weights beside a scale of 1 are what they seem. With another, they may be codes that were widened. */
async function isAllOnes(scale: SourceTensor): Promise<boolean> {
  return isFloat(scale) && floatsOf(await readFloatTensor(scale)).every((value) => value === 1);
}

async function examine(
  tensors: ReadonlyMap<string, SourceTensor>,
  tensor: SourceTensor,
  isDeclared: boolean,
): Promise<string | undefined> {
  const cut = tensor.name.lastIndexOf('.') + 1;
  const role = tensor.name.slice(cut);
  const isMatrix = tensor.shape.length > 1 && tensor.bytes > 0;
  if (isMatrix && /(^|_)weight$|_proj$/.test(role) && !isFloat(tensor)) return `holds codes of dtype ${tensor.dtype}`;
  const weight = tensors.get(`${tensor.name.slice(0, cut)}weight`);
  if (
    weight === undefined ||
    weight === tensor ||
    weight.shape.length < 2 ||
    ACTIVATION_ROLE.test(role) ||
    PARAMETRIZATION.test(role)
  )
    return undefined;
  const isCoded = weight.dtype.startsWith('F8');
  if (tensor === companionsOf(tensors, weight).scale)
    return isFloat(tensor) ? undefined : `holds scales of dtype ${tensor.dtype}`;
  const isDecoding =
    DECODING_ROLE.test(role) ||
    (role === 'scales' && isMatrix) ||
    ((isCoded || isDeclared) && /scale|zero|offset|quant/i.test(role));
  if (!isDecoding || (FP8_SCALES.includes(role) && (await isAllOnes(tensor)))) return undefined;
  return `says how to decode ${show(weight.name)}, of dtype ${weight.dtype}, in a way that is not known here`;
}

function schemeIn(settings: unknown): string | undefined {
  if (!isRecord(settings)) return undefined;
  const details = [settings.quant_algo, settings.format].filter((detail) => typeof detail === 'string');
  const name = settings.quant_method ?? (settings.load_in_8bit ? 'bitsandbytes' : undefined);
  return typeof name === 'string' ? [name, ...details].map(show).join(', ') : undefined;
}

/** A config that outlived its quantization, beside plain floats, is no cause to refuse them. */
export async function refuseUnknownSchemes(model: SourceModel, left: readonly SourceTensor[]): Promise<void> {
  // Whoever needs the config reports its faults.
  const settings = await readSettings(model, []).catch((error) =>
    codeOf(error) === 'DQ_ABORTED' ? Promise.reject(error) : undefined,
  );
  const tensors = new Map(left.map((tensor) => [tensor.name, tensor]));
  const [sign, signName] = SIGNS.find(([, name]) => left.some((tensor) => name.test(tensor.name))) ?? [];
  const signed = left.find((tensor) => signName?.test(tensor.name));
  let finding: Finding | undefined = signed && { tensor: signed, problem: 'is one of its parts' };
  for (const tensor of left) {
    const problem = finding ? undefined : await examine(tensors, tensor, settings !== undefined);
    if (problem) finding = { tensor, problem };
  }
  const isScaleLost = (tensor: SourceTensor): boolean =>
    tensor.dtype.startsWith('F8') &&
    tensor.name.endsWith('.weight') &&
    tensor.shape.length === 2 &&
    !companionsOf(tensors, tensor).scale;
  const unscaled = schemeIn(settings) && left.find(isScaleLost);
  finding ??= unscaled ? { tensor: unscaled, problem: 'holds FP8 codes and has no scale' } : undefined;
  if (finding === undefined) return;
  const isMlx =
    left.some(({ name }) => name.endsWith('.biases')) ||
    (finding.tensor.dtype === 'U32' && left.some(({ name }) => name.endsWith('.scales')));
  const scheme = [sign ?? (isMlx ? 'MLX' : undefined), schemeIn(settings)].filter(Boolean).join(': ');
  throw new DqError(
    scheme || isFloat(finding.tensor) ? 'DQ_UNSUPPORTED' : 'DQ_WRONG_FORMAT',
    `it is quantized already, ${scheme ? `by ${scheme}, ` : ''}in a form that is not supported: tensor ${show(finding.tensor.name)} ${finding.problem}. Start from the float model`,
  );
}
