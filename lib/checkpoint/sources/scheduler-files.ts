import { readJsonFile } from '../containers/json.js';
import type { SourceModel } from './source-model.js';

/** The text of the scheduler_config.json beside a diffusers model, or in the pipeline that it is a part of. */
export async function readScheduler(model: SourceModel): Promise<string | undefined> {
  if (!(await model.readConfig())?.includes('"_class_name"')) return undefined;
  const path =
    (await model.beside('scheduler_config.json')) ??
    ((await model.beside('../model_index.json')) && (await model.beside('../scheduler/scheduler_config.json')));
  return path === undefined ? undefined : (await readJsonFile(path)).text;
}
