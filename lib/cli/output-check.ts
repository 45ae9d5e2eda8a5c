import { access, constants } from 'node:fs/promises';
import { dirname } from 'node:path';
import { checkPath, refuseOverwriting, withFileErrors } from '../checkpoint/containers/files.js';
import type { HubOptions } from '../checkpoint/sources/hub/hub-folder.js';
import { withModel } from '../checkpoint/sources/source-model.js';

/** Refuses, before a long run, an output that cannot be written or that is one of these models. */
export async function checkOutput(output: string, models: readonly string[], hub: HubOptions): Promise<void> {
  await withFileErrors('write', output, () => access(dirname(output), constants.W_OK));
  for (const model of models)
    await withModel(checkPath(model), hub, ({ files }) =>
      refuseOverwriting(
        output,
        files.map(({ path }) => path),
      ),
    );
}
