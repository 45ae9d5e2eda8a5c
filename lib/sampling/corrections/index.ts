import { checkPath, writeAtomically, writeFully } from '../../checkpoint/containers/files.js';
import { checkJsonSize, readJsonFile } from '../../checkpoint/containers/json.js';
import { DqError, show, within } from '../../core/errors.js';
import { checkOptionNames, invalid, isRecord, oneOf } from '../../core/options.js';
import { type Network, networkOf } from '../denoiser.js';
import { RUN_OPTIONS, Runner } from '../runner.js';
import { type Schedule, type StepCorrection, scheduleOf } from '../schedule.js';
import { type DnsOptions, dns } from './dns.js';
import type { Findings, Paper } from './paper.js';
import { type PcrOptions, pcr } from './pcr.js';
import { type PtqdOptions, ptqd } from './ptqd.js';
import { type QSchedOptions, qSched } from './q-sched.js';
import { checkSameSchedule, formatTable, KINDS, readTable, recordOf, type Table } from './table.js';
import { type TmpDiffOptions, tmpDiff } from './tmpdiff.js';

export type CorrectionOptions = DnsOptions | PtqdOptions | QSchedOptions | TmpDiffOptions | PcrOptions;

const PAPERS = { dns, ptqd, 'q-sched': qSched, tmpdiff: tmpDiff, pcr } satisfies Record<Table['kind'], unknown>;
/** Far from the seeds that people sample with, so that those are held out. */
export const CALIBRATION_SEED = 2 ** 32 - 1;
const PRIVATE = Symbol();

function deepFreeze<Value>(value: Value): Value {
  if (typeof value === 'object' && value !== null)
    for (const part of Object.values(Object.freeze(value))) deepFreeze(part);
  return value;
}

/** @internal Refuses an option that is neither the kind's own nor among `common`. */
export function checkCorrectionOptions(
  options: { kind?: unknown },
  common: readonly string[],
): Paper<CorrectionOptions> {
  const paper = PAPERS[oneOf('kind', options.kind, KINDS)] as Paper<CorrectionOptions>;
  checkOptionNames(options, ['kind', ...common, ...paper.options], `correction ${show(options.kind)}`);
  return paper;
}

/** @internal Refuses another schedule than the correction's own. */
export let stepsFor: (correction: Correction, schedule: Schedule) => readonly StepCorrection[];

/** A small table that makes up for a quantized denoiser's error, for one sampler. */
export class Correction {
  readonly kind: Table['kind'];
  /** What it does to each step. */
  readonly steps: readonly StepCorrection[];
  /** What its calibration measured, by name. */
  readonly findings: Findings;
  readonly #table: Table;

  static {
    stepsFor = (correction, schedule) => {
      if (!(correction instanceof Correction)) throw invalid('correction', 'a Correction', correction);
      checkSameSchedule(correction.#table.schedule, schedule);
      return correction.#table.steps;
    };
  }

  private constructor(key: typeof PRIVATE, table: Table) {
    if (key !== PRIVATE)
      throw new DqError(
        'DQ_INVALID_ARGUMENT',
        'corrections come from Correction.calibrate or load, not from new Correction',
      );
    this.#table = deepFreeze(table);
    this.kind = table.kind;
    this.steps = table.steps;
    this.findings = table.findings;
  }

  /** Runs the sampler with the denoisers, as often as the kind needs. The default seed is 2^32 - 1. */
  static async calibrate(options: CorrectionOptions): Promise<Correction> {
    if (!isRecord(options)) throw invalid('the options of calibrate', 'an object', options);
    const { kind, sampler, seed = CALIBRATION_SEED } = options as CorrectionOptions;
    const paper = checkCorrectionOptions(options, ['sampler', 'quantized', 'float', ...RUN_OPTIONS]);
    const schedule = scheduleOf(sampler);
    const quantized = networkOf('quantized', options.quantized);
    const given = options.float === undefined ? undefined : networkOf('float', options.float);
    using runner = new Runner(schedule, given ? [quantized, given] : [quantized], { ...options, seed });
    if (runner.batches.length === 0)
      throw new DqError('DQ_EMPTY_CALIBRATION', 'a calibration needs at least one sample');
    const float = (): Network => given ?? networkOf(`float, which ${kind} compares with,`, undefined);
    const calibrated = await paper.calibrate({ runner, quantized, float }, options);
    runner.reportDone();
    return new Correction(PRIVATE, { kind, schedule: recordOf(schedule), ...calibrated });
  }

  static async load(path: string | URL): Promise<Correction> {
    const { value } = await readJsonFile(checkPath(path));
    return new Correction(PRIVATE, await within(show(checkPath(path)), () => readTable(value)));
  }

  /** Writes a JSON file. If it fails, what was at `path` is untouched. */
  async save(path: string | URL): Promise<void> {
    const bytes = Buffer.from(formatTable(this.#table));
    checkJsonSize(bytes.length, 'the correction');
    await writeAtomically(checkPath(path), (file) => writeFully(file, bytes, 0));
  }
}
