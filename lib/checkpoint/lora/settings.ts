/** PEFT's settings, from adapter_config.json or from the metadata of a diffusers file. */
import { corrupt, DqError, show, unsupported } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { parseJsonObject, readJsonFile } from '../containers/json.js';
import type { SourceModel } from '../sources/source-model.js';

type Fields = Record<string, unknown>;

/** What holds for one module. */
export interface ModuleSettings {
  alpha: number | undefined;
  /** Given only for LoKr, whose whole factors do not show it. */
  rank: number | undefined;
  /** The strength is alpha over the root of the rank. */
  isRankStabilized: boolean;
}

/** These starts leave the base's weights alone. PiSSA, OLoRA, CorDA, LoftQ and others take the first factors out of them. */
const PLAIN_STARTS: readonly unknown[] = [true, false, 'gaussian', 'eva', 'orthogonal', 'mica', 'nora', 'lycoris'];
/** With any of these, a layer does not simply gain the factors' product. */
const VARIANT_FIELDS = [
  'use_dora',
  'use_qalora',
  'use_bdlora',
  'alora_invocation_tokens',
  'arrow_config',
  'kasa_config',
  'layer_replication',
  'target_parameters',
];

function refuseVariants(fields: Fields): void {
  const type = fields.peft_type ?? 'LORA';
  if (type !== 'LORA' && type !== 'LOKR') throw unsupported(`peft_type ${show(type)}`);
  const variant = VARIANT_FIELDS.find((name) => fields[name] && JSON.stringify(fields[name]) !== '[]');
  if (variant) throw unsupported(variant);
  if (PLAIN_STARTS.includes(fields.init_lora_weights ?? true)) return;
  throw new DqError(
    'DQ_UNSUPPORTED',
    `init_lora_weights = ${show(fields.init_lora_weights)} changes the base model's weights, so the adapter does not fit these layers; ` +
      "convert it to a plain LoRA with PEFT's save_pretrained(path_initial_model_for_weight_conversion=...)",
  );
}

/** PEFT matches a key against whole dotted parts at the end of a name, as a regular expression. We take it literally. */
function fromPatterns(fields: Fields, field: string, names: readonly string[]): unknown {
  const patterns = fields[field] ?? {};
  if (!isRecord(patterns)) throw corrupt(`${field} must be an object, got ${show(patterns)}`);
  for (const [pattern, value] of Object.entries(patterns)) {
    const literal = pattern.replaceAll('\\.', '.').replace(/^\^|\$$/g, '');
    if (/[^\w.-]/.test(literal)) throw unsupported(`the regular expression ${show(pattern)} in ${field}`);
    if (names.includes(literal) || (!pattern.startsWith('^') && names[0]?.endsWith(`.${literal}`))) return value;
  }
  return undefined;
}

function settingsFor(fields: Fields, names: readonly string[]): ModuleSettings {
  refuseVariants(fields);
  const number = (field: string, patterns: string): number | undefined => {
    const value = fromPatterns(fields, patterns, names) ?? fields[field] ?? undefined;
    if (value === undefined || typeof value === 'number') return value;
    throw corrupt(`${field} must be a number, got ${show(value)}`);
  };
  const isLoKr = fields.peft_type === 'LOKR';
  return {
    alpha: number(isLoKr ? 'alpha' : 'lora_alpha', 'alpha_pattern'),
    rank: isLoKr ? number('r', 'rank_pattern') : undefined,
    isRankStabilized: Boolean(fields.use_rslora),
  };
}

export async function readLoraSettings(model: SourceModel): Promise<(module: string) => ModuleSettings> {
  const text = model.files[0]?.metadata.get('lora_adapter_metadata');
  if (text !== undefined) {
    const entries = Object.entries(parseJsonObject(text, 'lora_adapter_metadata'));
    return (module) => {
      // diffusers keeps the fields of each component as "<component>.<field>".
      const prefix = `${module.split('.')[0]}.`;
      const own = entries.map(([key, value]) => [key.startsWith(prefix) ? key.slice(prefix.length) : key, value]);
      const hasComponent = entries.some(([key]) => key.startsWith(prefix));
      return settingsFor(Object.fromEntries(own), [hasComponent ? module.slice(prefix.length) : module, module]);
    };
  }
  // Beside another tool's file, an adapter_config.json is some other adapter's.
  const isPeft =
    [...model.tensors.keys()].some((key) => key.startsWith('base_model.')) ||
    model.files[0]?.path.includes('adapter_model');
  const path = isPeft ? await model.beside('adapter_config.json') : undefined;
  const fields = path === undefined ? {} : (await readJsonFile(path)).value;
  return (module) => settingsFor(fields, [module.replace(/^base_model\.model\./, '')]);
}
