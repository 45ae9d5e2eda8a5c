/** The architectures that run. A new one is a file under architectures/, and a row here. */
import { parseJsonObject } from '../checkpoint/containers/json.js';
import type { Spelling } from '../checkpoint/spellings.js';
import { DqError, show } from '../core/errors.js';
import type { Architecture, Task } from './architecture.js';
import { BERT } from './architectures/bert.js';
import { CLIP } from './architectures/clip.js';
import { DIT } from './architectures/dit.js';
import { FLUX } from './architectures/flux.js';
import { FLUX2 } from './architectures/flux2.js';
import { GPT2 } from './architectures/gpt2.js';
import { LLAMA } from './architectures/llama.js';
import { T5 } from './architectures/t5.js';
import { UNET } from './architectures/unet.js';
import { VAE } from './architectures/vae.js';
import { WAN } from './architectures/wan.js';
import { WAN_VAE } from './architectures/wan-vae.js';
import { Z_IMAGE } from './architectures/z-image.js';
import { fieldsOf } from './config-fields.js';

export const ARCHITECTURES: Architecture[] = [
  LLAMA,
  GPT2,
  BERT,
  DIT,
  UNET,
  T5,
  CLIP,
  FLUX,
  FLUX2,
  Z_IMAGE,
  WAN,
  VAE,
  WAN_VAE,
];

/** Which of them a caller can use, and what to call those in a message. */
export interface Wanted {
  readonly what: string;
  accepts(architecture: Architecture): boolean;
}

export function ofTask(task: Task): Wanted {
  return { what: `a ${task.name}`, accepts: (architecture) => architecture.task === task };
}

/** One that runs only a part of the checkpoint counts if it `takesParts`. */
export function findArchitecture(config: string | undefined, takesParts = false): Architecture | undefined {
  const values = parseJsonObject(config ?? '{}', 'config.json');
  return ARCHITECTURES.find((each) => each.matches(values) && (takesParts || !each.isPart?.(values)));
}

export function spellingsOf(config: string): readonly Spelling[] {
  const architecture = findArchitecture(config, true);
  return architecture?.spellings?.(architecture.readConfig(fieldsOf(config))) ?? [];
}

function namesOf(architectures: readonly Architecture[]): string {
  return architectures.flatMap(({ names }) => names).join(', ');
}

export function architectureOf(config: string, wanted?: Wanted): Architecture {
  const found = findArchitecture(config, wanted !== undefined);
  if (found && (wanted?.accepts(found) ?? true)) return found;
  const values = parseJsonObject(config, 'config.json');
  const key = ['model_type', '_class_name'].find((name) => values[name] !== undefined);
  const given = key ? `${key} ${show(values[key])}` : 'a config with no model_type or _class_name';
  if (found && wanted)
    throw new DqError(
      'DQ_UNSUPPORTED',
      `${given} is not ${wanted.what}; this takes ${namesOf(ARCHITECTURES.filter(wanted.accepts))}`,
    );
  throw new DqError(
    'DQ_UNSUPPORTED',
    `${given} is no architecture that runs here; those are ${namesOf(ARCHITECTURES)}. ` +
      '"dq-kernels quantize" can still quantize its layers, with no data or with --calibration FILE, and loadLayers, loadTensors and ops can run them in your own code',
  );
}
