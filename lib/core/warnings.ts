/** Process warnings, for work that has no report to carry them. */

const raised = new Set<string>();

/** Once in a process for each code, since a model's layers are usually all alike. */
export function warnOnce(code: `DQ_${string}`, message: string): void {
  if (raised.has(code)) return;
  raised.add(code);
  process.emitWarning(message, { code });
}
