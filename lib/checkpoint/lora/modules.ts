/** Sorts the keys of a PEFT, diffusers, kohya, XLabs, LyCORIS or ComfyUI file by the module that they change. */
import { show, unsupported } from '../../core/errors.js';
import type { SourceModel, SourceTensor } from '../sources/source-model.js';

/** Each role's key, after the module's name. PEFT may put an adapter's name before "weight". */
const ROLES = {
  down: /(?:\.lora_A(?:\.[^.]+)?|(?:\.lora_|\.lora\.|\.lora_linear_layer\.|_lora(\d?)\.)down)\.weight$/,
  up: /(?:\.lora_B(?:\.[^.]+)?|(?:\.lora_|\.lora\.|\.lora_linear_layer\.|_lora(\d?)\.)up)\.weight$/,
  alpha: /\.alpha$/,
  /** A bias that has the factors' strength. */
  upBias: /\.(?:lora_B(?:\.[^.]+)?|lora_up)\.bias$/,
  /** Differences that are added as they are. */
  weightDiff: /\.diff$/,
  biasDiff: /\.diff_b$/,
  /** LoKr's two Kronecker factors, each whole or as a product. */
  w1: /\.lokr_w1(?:\.[^.]+)?$/,
  w1Up: /\.lokr_w1_a(?:\.[^.]+)?$/,
  w1Down: /\.lokr_w1_b(?:\.[^.]+)?$/,
  w2: /\.lokr_w2(?:\.[^.]+)?$/,
  w2Up: /\.lokr_w2_a(?:\.[^.]+)?$/,
  w2Down: /\.lokr_w2_b(?:\.[^.]+)?$/,
} as const;

type Role = keyof typeof ROLES;

export interface LoraModule {
  name: string;
  tensors: Partial<Record<Role, SourceTensor>>;
}

/** Keys that change what the others of their module mean. */
const VARIANTS: [name: string, key: RegExp][] = [
  ['DoRA', /dora_scale|lora_magnitude_vector/],
  ['LoHa', /\.hada_w[12]_[ab]/],
  ['a Tucker decomposition', /\.(lora_mid\.weight|lokr_t2)/],
];

/** The sets of roles that make a change of the weight. */
const FORMS = ['down up', 'weightDiff', 'w1 w2', 'w1 w2Up w2Down', 'w1Up w1Down w2', 'w1Up w1Down w2Up w2Down'];

function parseKey(key: string): [module: string, role: Role] | undefined {
  for (const [role, ending] of Object.entries(ROLES)) {
    const match = ending.exec(key);
    if (!match?.index) continue;
    // Older diffusers files and XLabs name an attention processor's layers. XLabs numbers FLUX's two streams.
    const name = key
      .slice(0, match.index)
      .replace(/\.processor\.to_out$/, '.to_out.0')
      .replace('.processor.', '.');
    return [name + (match[1] ?? ''), role as Role];
  }
  return undefined;
}

function isWhole({ tensors }: LoraModule): boolean {
  const form = Object.keys(ROLES)
    .filter((role) => role in tensors && !['alpha', 'upBias', 'biasDiff'].includes(role))
    .join(' ');
  if (tensors.upBias) return form === 'down up';
  return form === '' ? tensors.biasDiff !== undefined : FORMS.includes(form);
}

/** Some of Z-Image's trainers save an attention's update twice, under the authors' names and under diffusers'. */
function isRepeat(id: string, all: ReadonlyMap<string, LoraModule>): boolean {
  const twin = id.replace(/(?<=_attention)_qkv$/, '_to_q').replace(/(?<=_attention)_out$/, '_to_out_0');
  return twin !== id && all.get(twin)?.tensors.down !== undefined;
}

export function keysOf({ tensors }: LoraModule): string[] {
  return Object.values(tensors).map(({ name }) => name);
}

/** `others` are the keys that make no update, such as full weights or half a pair. */
export function findModules({ tensors }: SourceModel): { modules: LoraModule[]; others: string[] } {
  const found = new Map<string, LoraModule>();
  const others: string[] = [];
  for (const [key, tensor] of tensors) {
    const [variant] = VARIANTS.find(([, pattern]) => pattern.test(key)) ?? [];
    if (variant) throw unsupported(`${variant}, which the key ${show(key)} belongs to,`);
    const [name = '', role] = parseKey(key) ?? [];
    // One file may spell a name with dots for its factors and with underscores for its alpha.
    const id = name.replaceAll('.', '_');
    const module = found.get(id) ?? { name, tensors: {} };
    if (role === undefined || module.tensors[role] || (role === 'biasDiff' && tensor.shape.length !== 1))
      others.push(key);
    else found.set(id, { ...module, tensors: { ...module.tensors, [role]: tensor } });
  }
  // An alpha under the authors' name may belong to factors under diffusers'.
  for (const [id, { tensors: own }] of found) {
    const twin = isRepeat(id, found) && id.endsWith('_out') && found.get(`${id.slice(0, -3)}to_out_0`);
    if (twin && own.alpha) twin.tensors.alpha ??= own.alpha;
  }
  const all = [...found].filter(([id]) => !isRepeat(id, found)).map(([, module]) => module);
  return {
    modules: all.filter(isWhole),
    others: [...others, ...all.filter((module) => !isWhole(module)).flatMap(keysOf)],
  };
}
