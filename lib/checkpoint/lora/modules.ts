/** The pairs of factors in a PEFT, diffusers or kohya file, and how strong each is. */
import { corrupt, DqError, show, unsupported } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { parseJsonObject, readJsonFile } from '../containers/json.js';
import { bareName } from '../names.js';
import type { SourceModel, SourceTensor } from '../sources/source-model.js';
import { readFloatTensor } from '../sources/weight-reader.js';

export interface LoraModule {
  name: string;
  down: SourceTensor;
  up: SourceTensor;
  alpha: SourceTensor | undefined;
}

type Role = 'down' | 'up' | 'alpha';

/** PEFT may put an adapter's name before "weight". Older diffusers files name an attention processor's layers. */
const KEY =
  /^(.+?)(?:\.lora_([AB])(?:\.[^.]+)?\.weight|(?:\.lora_|\.lora\.|\.lora_linear_layer\.|_lora\.)(down|up)\.weight|\.(alpha))$/s;

function parseKey(key: string): [module: string, role: Role] | undefined {
  const [, module, letter, word, alpha] = KEY.exec(key) ?? [];
  if (module === undefined) return undefined;
  const name = module.replace(/\.processor\.to_out$/, '.to_out.0').replace('.processor.', '.');
  return [name, (word ?? alpha ?? (letter === 'A' ? 'down' : 'up')) as Role];
}

/** `others` are the keys that are no part of a plain LoRA: a DoRA's magnitudes, full weights, or half a pair. */
export function findModules({ tensors }: SourceModel): { modules: LoraModule[]; others: string[] } {
  const found = new Map<string, Partial<Record<Role, SourceTensor>>>();
  const others: string[] = [];
  for (const [key, tensor] of tensors) {
    if (/dora_scale|lora_magnitude_vector/.test(key)) throw unsupported(`DoRA, which the key ${show(key)} belongs to,`);
    const [name, role] = parseKey(key) ?? [];
    if (name === undefined || role === undefined || found.get(name)?.[role]) others.push(key);
    else found.set(name, { ...found.get(name), [role]: tensor });
  }
  const modules: LoraModule[] = [];
  for (const [name, { down, up, alpha }] of found) {
    if (down && up) modules.push({ name, down, up, alpha });
    else others.push(...[down, up, alpha].flatMap((tensor) => tensor?.name ?? []));
  }
  return { modules, others };
}

/** PEFT's settings for a module. Diffusers keeps those of each component in the metadata, as "<component>.<field>". */
export async function readLoraSettings(model: SourceModel): Promise<(module: string) => Record<string, unknown>> {
  const text = model.files[0]?.metadata.get('lora_adapter_metadata');
  if (text !== undefined) {
    const entries = Object.entries(parseJsonObject(text, 'lora_adapter_metadata'));
    return (module) => {
      const prefix = `${module.split('.')[0]}.`;
      return Object.fromEntries(
        entries.map(([key, value]) => [key.startsWith(prefix) ? key.slice(prefix.length) : key, value]),
      );
    };
  }
  // Beside another tool's file, an adapter_config.json is some other adapter's.
  const isPeft =
    [...model.tensors.keys()].some((key) => key.startsWith('base_model.')) ||
    model.files[0]?.path.includes('adapter_model');
  const path = isPeft ? await model.beside('adapter_config.json') : undefined;
  const settings = path === undefined ? {} : (await readJsonFile(path)).value;
  return () => settings;
}

/** PEFT matches these keys against the end of a module's name, as regular expressions. We take them literally. */
function patternedAlpha(patterns: unknown, module: string): unknown {
  const name = `_${bareName(module)}`;
  for (const [pattern, alpha] of Object.entries(isRecord(patterns) ? patterns : {})) {
    const literal = pattern.replaceAll('\\.', '.').replace(/^\^|\$$/g, '');
    if (/[^\w.]/.test(literal)) throw unsupported(`the regular expression ${show(pattern)} in alpha_pattern`);
    if (pattern.startsWith('^') ? name === `_${bareName(literal)}` : name.endsWith(`_${bareName(literal)}`))
      return alpha;
  }
  return undefined;
}

/** The alpha for which the strength is alpha / rank. */
export async function alphaOf(
  { name, alpha: stored }: LoraModule,
  rank: number,
  settings: Record<string, unknown>,
): Promise<number> {
  if (settings.use_dora) throw unsupported('use_dora');
  if ((settings.peft_type ?? 'LORA') !== 'LORA') throw unsupported(`peft_type ${show(settings.peft_type)}`);
  if (stored) {
    if (stored.shape.some((extent) => extent !== 1))
      throw new DqError('DQ_SHAPE_MISMATCH', `tensor ${show(stored.name)} must hold one number`);
    return readNumber(stored);
  }
  const alpha = patternedAlpha(settings.alpha_pattern, name) ?? settings.lora_alpha ?? rank;
  if (typeof alpha !== 'number') throw corrupt(`lora_alpha must be a number, got ${show(alpha)}`);
  return settings.use_rslora ? alpha * Math.sqrt(rank) : alpha;
}

async function readNumber(tensor: SourceTensor): Promise<number> {
  if (tensor.dtype !== 'I64' && tensor.dtype !== 'I32')
    return (await readFloatTensor(tensor)).toFloat32Array()[0] as number;
  const bytes = Buffer.alloc(tensor.bytes);
  await tensor.file.read(tensor, bytes);
  return bytes.readInt32LE();
}
