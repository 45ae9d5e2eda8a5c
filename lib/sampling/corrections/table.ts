/** A correction as data, with the schedule that it belongs to. docs/reference/file-format.md defines its file. */
import { corrupt, DqError, show } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import type { Schedule, StepCorrection } from '../schedule.js';
import type { Findings } from './paper.js';

export const KINDS = ['dns', 'ptqd', 'q-sched', 'tmpdiff', 'pcr'] as const;
const FORMAT = 'dq-kernels correction';
const VERSION = 1;

/** All that decides what a run does. */
interface ScheduleRecord {
  solver: string;
  prediction: string;
  eta: number;
  /** 0 for none. */
  clip: number;
  timesteps: readonly number[];
  guidance: readonly number[];
  /** The noise of each step's state, and then of the result. */
  levels: readonly number[];
  freshNoise: readonly number[];
  historyWeights: readonly number[];
}

export interface Table {
  readonly kind: (typeof KINDS)[number];
  readonly schedule: ScheduleRecord;
  readonly steps: readonly StepCorrection[];
  readonly findings: Findings;
}

export function recordOf({ solver, prediction, eta, clip, guidance, steps }: Schedule): ScheduleRecord {
  return {
    solver,
    prediction,
    eta,
    clip: clip === Infinity ? 0 : clip,
    timesteps: steps.map(({ timestep }) => timestep),
    guidance,
    levels: [...steps.map(({ from }) => from.noise), steps.at(-1)?.to.noise ?? 0],
    freshNoise: steps.map(({ noise }) => noise),
    historyWeights: steps.map(({ byHistory }) => byHistory),
  };
}

/** To a tolerance, since another Node may round a cosine otherwise. */
function same(a: unknown, b: unknown): boolean {
  if (Array.isArray(a) && Array.isArray(b))
    return a.length === b.length && a.every((value, index) => same(value, b[index]));
  return typeof a === 'number' && typeof b === 'number' ? Math.abs(a - b) <= 1e-7 * Math.max(1, Math.abs(a)) : a === b;
}

export function checkSameSchedule(made: ScheduleRecord, schedule: Schedule): void {
  const used = recordOf(schedule);
  const field = (Object.keys(used) as (keyof ScheduleRecord)[]).find((name) => !same(made[name], used[name]));
  if (field === undefined) return;
  const describe = (record: ScheduleRecord, other: ScheduleRecord): string => {
    const { solver, timesteps, guidance } = record;
    const uniform = guidance.every((scale) => scale === guidance[0]);
    const summary = `${solver} with ${timesteps.length} steps and guidance ${show(uniform ? guidance[0] : guidance)}`;
    const [own, others] = [record[field], other[field]];
    if (field === 'solver' || timesteps.length !== other.timesteps.length || (field === 'guidance' && uniform))
      return summary;
    if (!Array.isArray(own)) return `${summary}, ${field} ${show(own)}`;
    const at = own.findIndex((value, index) => !same(value, (others as number[])[index]));
    return `${summary}, ${field}[${at}] ${show(own[at])}`;
  };
  throw new DqError(
    'DQ_SCHEDULE_MISMATCH',
    `the correction was made for ${describe(made, used)}, but this sampler is ${describe(used, made)}`,
  );
}

export function formatTable(table: Table): string {
  return `${JSON.stringify({ format: FORMAT, version: VERSION, ...table })}\n`;
}

type Test = (value: unknown) => boolean;

const isNumber: Test = (value) => typeof value === 'number' && Number.isFinite(Math.fround(value));
const isSize: Test = (value) => isNumber(value) && (value as number) >= 0;
const isText: Test = (value) => typeof value === 'string';
const isList =
  (length?: number): Test =>
  (value) =>
    Array.isArray(value) && value.length === (length ?? value.length) && value.every(isNumber);
const isMapOf =
  (test: Test): Test =>
  (value) =>
    isRecord(value) && Object.values(value).every(test);
const isRange: Test = (value) =>
  isList(2)(value) && isSize(-((value as number[])[0] as number)) && isSize((value as number[])[1]);

const STEP_FIELDS: Record<keyof StepCorrection, Test> = {
  gain: isNumber,
  bias: isList(),
  dither: isSize,
  sampleGain: isNumber,
  ratio: isSize,
  noise: isSize,
  float: (value) => typeof value === 'boolean',
  activationBits: Number.isInteger,
  ranges: isMapOf(isRange),
};

function checkFields(what: string, value: unknown, tests: Readonly<Record<string, Test>>, optional = false): void {
  if (!isRecord(value)) throw corrupt(`${what} must be an object, got ${show(value)}`);
  for (const name of new Set([...Object.keys(value), ...(optional ? [] : Object.keys(tests))])) {
    if (!Object.hasOwn(tests, name)) throw corrupt(`${what} has the unknown field ${show(name)}`);
    if (!tests[name]?.(value[name])) throw corrupt(`${what} has the invalid ${name} ${show(value[name])}`);
  }
}

export function readTable({ format, version, ...table }: Record<string, unknown>): Table {
  if (format !== FORMAT) throw new DqError('DQ_WRONG_FORMAT', 'it holds no dq-kernels correction');
  if (Number.isInteger(version) && (version as number) > VERSION)
    throw new DqError(
      'DQ_NEWER_FORMAT',
      `its format version is ${version}, and this release reads ${VERSION}; upgrade dq-kernels`,
    );
  if (version !== VERSION) throw corrupt(`it has the invalid version ${show(version)}`);
  checkFields('the correction', table, {
    kind: (kind) => KINDS.includes(kind as Table['kind']),
    schedule: isRecord,
    steps: Array.isArray,
    findings: isMapOf((value) => Number.isFinite(value) || (Array.isArray(value) && value.every(Number.isFinite))),
  });
  const { schedule, steps } = table as unknown as Table;
  const perStep = isList(steps.length);
  checkFields('its schedule', schedule, {
    solver: isText,
    prediction: isText,
    eta: isSize,
    clip: isSize,
    timesteps: perStep,
    guidance: perStep,
    levels: isList(steps.length + 1),
    freshNoise: perStep,
    historyWeights: perStep,
  });
  for (const [index, step] of steps.entries()) {
    checkFields(`step ${index}`, step, STEP_FIELDS, true);
    const { ranges, activationBits: bits = ranges ? 0 : 16 } = step;
    if (!((bits >= 2 && bits <= (ranges ? 10 : 8)) || (bits === 16 && !ranges)))
      throw corrupt(`step ${index} has the invalid activationBits ${show(step.activationBits)}`);
  }
  return table as unknown as Table;
}
