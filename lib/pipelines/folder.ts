/** A pipeline's folder as diffusers lays it out, here or on the hub. */
import { join } from 'node:path';
import { statIfExists } from '../checkpoint/containers/files.js';
import { readJsonFile } from '../checkpoint/containers/json.js';
import { HUB_PREFIX, HubFolder, type HubOptions, parseHubName } from '../checkpoint/sources/hub/hub-folder.js';
import { ifDownloaded, localFolder, type ModelFolder } from '../checkpoint/sources/model-folder.js';
import { DqError, show } from '../core/errors.js';

export const INDEX_FILE = 'model_index.json';
export const SCHEDULER_FILE = 'scheduler/scheduler_config.json';

export class PipelineFolder {
  /** As the user named it. */
  readonly label: string;
  /** What model_index.json holds. */
  readonly index: Readonly<Record<string, unknown>>;
  readonly #folder: ModelFolder;
  readonly #prefix: string;

  private constructor(label: string, folder: ModelFolder, prefix: string, index: Record<string, unknown>) {
    this.label = label;
    this.#folder = folder;
    this.#prefix = prefix;
    this.index = index;
  }

  /** Undefined for anything that has no model_index.json. With `mayBeAbsent`, so is a hub's that is out of reach. */
  static async find(input: string, options: HubOptions, mayBeAbsent = false): Promise<PipelineFolder | undefined> {
    const remote = input.startsWith(HUB_PREFIX) ? parseHubName(input) : undefined;
    const folder = remote ? new HubFolder(remote.repo, remote.revision, options) : localFolder(input);
    const prefix = remote?.path ? `${remote.path}/` : '';
    const search = folder.find(prefix + INDEX_FILE);
    const path = await (mayBeAbsent ? ifDownloaded(search) : search);
    return path === undefined ? undefined : new PipelineFolder(input, folder, prefix, (await readJsonFile(path)).value);
  }

  static async open(input: string, options: HubOptions): Promise<PipelineFolder> {
    const found = await PipelineFolder.find(input, options);
    if (found) return found;
    const isThere = input.startsWith(HUB_PREFIX) || (await statIfExists(input));
    throw new DqError(
      'DQ_NOT_FOUND',
      `${show(input)} ${isThere ? `has no ${INDEX_FILE}` : 'does not exist'}; a pipeline is a folder in diffusers' layout, or hf:owner/name`,
    );
  }

  /** The local path of a file, which this may download. */
  find(name: string): Promise<string | undefined> {
    return this.#folder.find(this.#prefix + name);
  }

  missing(part: string, what: string): DqError {
    return new DqError('DQ_NOT_FOUND', `the pipeline ${show(this.label)} lacks its ${part}: there is no ${what}`);
  }

  async readJson(name: string): Promise<{ text: string; value: Record<string, unknown> }> {
    const path = await this.find(name);
    if (path === undefined) throw this.missing(name.split('/')[0] as string, name);
    return readJsonFile(path);
  }

  /** What opens a part as a model. On the hub it names the commit, so that all parts are of one and need no network later. */
  pathOf(part: string): string {
    const folder = this.#folder;
    if (!(folder instanceof HubFolder)) return join(this.label, part);
    return `${folder.label}/${this.#prefix}${part}@${folder.commit ?? parseHubName(this.label).revision}`;
  }
}
