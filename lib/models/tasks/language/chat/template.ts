/** Runs a Jinja template that came with a model. It is anyone's program, so its work, its values and its time are bounded. */
import { createContext, Script } from 'node:vm';
import type * as Jinja from '@huggingface/jinja';
import { codeOf, DqError, messageOf, show } from '../../../../core/errors.js';

const MOST_TEMPLATE_CHARACTERS = 2 ** 18;
const MOST_CHARACTERS = 2 ** 24;
const MOST_ITEMS = 100_000;
/** An expression counts 1, and its value more by its size. */
const MOST_WORK = 2 ** 23;
/** For one call of the library's that takes long by itself. Real templates take about a millisecond. */
const TIMEOUT_MS = 1000;

const CONSTANTS = { true: true, false: false, none: null, True: true, False: false, None: null };

function tooLarge(what: string): DqError {
  return new DqError('DQ_LIMIT_EXCEEDED', `the model's chat template ${what}`);
}

function range(...numbers: number[]): number[] {
  const [start = 0, stop = 0, step = 1] = numbers.length === 1 ? [0, ...numbers] : numbers;
  const length = Math.max(Math.ceil((stop - start) / step), 0);
  if (!(length <= MOST_ITEMS)) throw tooLarge(`asks for a range of over ${MOST_ITEMS} numbers`);
  return Array.from({ length }, (_, index) => start + index * step);
}

function refuse(reason: unknown): never {
  throw new DqError('DQ_INVALID_ARGUMENT', `the model's chat template refuses these messages: ${show(reason)}`);
}

let timer: { script: Script; context: { work?: () => unknown } } | undefined;

/** Only a script in a context can be given a timeout, and that stops whatever the script calls too. */
function withTimeout<Result>(work: () => Result): Result {
  timer ??= { script: new Script('work()'), context: createContext({}) };
  timer.context.work = work;
  try {
    return timer.script.runInContext(timer.context, { timeout: TIMEOUT_MS });
  } catch (error) {
    if (codeOf(error) === 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw tooLarge(`ran for over ${TIMEOUT_MS} ms`);
    if (error instanceof DqError) throw error;
    throw new DqError('DQ_CORRUPT_FILE', `the model's chat template failed: ${show(messageOf(error))}`);
  } finally {
    timer.context.work = undefined;
  }
}

export class ChatTemplate {
  // On first use, since most programs never chat.
  readonly #jinja: typeof Jinja = require('@huggingface/jinja');
  readonly #template: Jinja.Template;

  constructor(source: string) {
    if (source.length > MOST_TEMPLATE_CHARACTERS) throw tooLarge(`has over ${MOST_TEMPLATE_CHARACTERS} characters`);
    this.#template = withTimeout(() => new this.#jinja.Template(source));
  }

  /** The variables may replace `strftime_now`. */
  render(variables: Record<string, unknown>): string {
    const { Environment, Interpreter, Template } = this.#jinja;
    const now = (format: string): string => new Template('{{ strftime_now(format) }}').render({ format });
    const environment = new Environment();
    const all = { ...CONSTANTS, range, raise_exception: refuse, strftime_now: now, ...variables };
    for (const [name, value] of Object.entries(all)) environment.set(name, value);
    const interpreter = new Interpreter(environment);
    const evaluate = interpreter.evaluate.bind(interpreter);
    let work = 0;
    interpreter.evaluate = (statement: unknown, scope: unknown): unknown => {
      const result = evaluate(statement, scope);
      const { value } = result;
      const characters = typeof value === 'string' ? value.length : 0;
      const items = Array.isArray(value) ? value.length : 0;
      if (characters > MOST_CHARACTERS || items > MOST_ITEMS)
        throw tooLarge(`made a text of over ${MOST_CHARACTERS} characters, or a list of over ${MOST_ITEMS} items`);
      work += 1 + characters / 32 + items / 4;
      if (work > MOST_WORK) throw tooLarge('takes too much work');
      return result;
    };
    return withTimeout(() => String(interpreter.run(this.#template.parsed).value));
  }
}
