/** A forward call whose tensors the caller leaves alone until it ends, so that they can be copied between other events. */
import { DqError } from '../../core/errors.js';
import { inSlices, type LaneName, runJob } from '../../core/jobs.js';
import { allocate } from '../../core/memory.js';
import { callNative, type ForwardArguments } from '../../core/native.js';

/** Places in a call, as in native/addon/call.h. */
const PROLOGUE = 3;
const FIRST_TARGET = 4;
const TARGET_ARGUMENTS = 11;
const OUT = 1;
const OUT_IS_SHARED = 3;

type Elements = Float32Array | Uint16Array;

function copyInSlices(from: Elements, to: Elements, signal?: AbortSignal): Promise<void> {
  const length = Math.max(from.length, to.length);
  return inSlices(length, 1, signal, (begin, end) => {
    if (from.length !== to.length)
      throw new DqError('DQ_DETACHED', 'the buffer of a borrowed tensor was transferred or resized');
    to.set(from.subarray(begin, end), begin);
  });
}

/** Node-API cannot pin a buffer against transfer, so the job still works on copies. */
export async function runBorrowed(
  call: ForwardArguments,
  signal: AbortSignal | undefined,
  lane: LaneName,
): Promise<void> {
  const inputs: [given: Elements, own: Elements][] = [];
  const outputs: typeof inputs = [];
  const replace = (value: unknown, copies: typeof inputs): unknown => {
    // A convolution's patches are described by whole numbers, which are the call's own.
    if (!ArrayBuffer.isView(value) || value instanceof Uint32Array) return value;
    const given = value as Elements;
    const own = allocate(given.BYTES_PER_ELEMENT === 4 ? 'f32' : 'f16', given.length);
    copies.push([given, own]);
    return own;
  };
  const own = call.map((value, index) => {
    if (index === PROLOGUE) return call[PROLOGUE]?.map((entry) => replace(entry, inputs));
    if (index < FIRST_TARGET || (index - FIRST_TARGET) % TARGET_ARGUMENTS !== OUT) return replace(value, inputs);
    return call[index - OUT + OUT_IS_SHARED] ? replace(value, outputs) : value;
  });
  // The job holds the layers from now on, so they may be disposed of at once.
  const job = callNative((addon) => addon.privateForwardJob(...(own as ForwardArguments)));
  try {
    for (const [given, copy] of inputs) await copyInSlices(given, copy, signal);
    await runJob(() => job, { signal }, lane);
  } finally {
    callNative((addon) => addon.dropJob(job));
  }
  for (const [given, result] of outputs) await copyInSlices(result, given);
}
