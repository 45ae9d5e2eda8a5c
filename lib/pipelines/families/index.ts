/** The pipelines that run. A new one is a file in this folder, and a row here. */
import { DqError, show } from '../../core/errors.js';
import type { PipelineFolder } from '../folder.js';
import { DIT_FAMILY } from './dit.js';
import type { Family } from './family.js';
import { FLUX_FAMILY, KLEIN_FAMILY } from './flux.js';
import { WAN_FAMILY } from './wan.js';
import { Z_IMAGE_FAMILY } from './z-image.js';

const FAMILIES = [FLUX_FAMILY, KLEIN_FAMILY, Z_IMAGE_FAMILY, WAN_FAMILY, DIT_FAMILY];

export function findFamily({ index }: PipelineFolder): Family | undefined {
  return FAMILIES.find(({ name }) => name === index._class_name);
}

export function familyOf(folder: PipelineFolder): Family {
  const family = findFamily(folder);
  if (family) return family;
  const known = FAMILIES.map(({ name }) => name).join(', ');
  throw new DqError(
    'DQ_UNSUPPORTED',
    `${show(folder.label)} is a ${show(folder.index._class_name)}; the pipelines that run here are ${known}`,
  );
}
