import type { Branch } from '../core/description.js';
import { type Device, trimSoon } from '../core/devices.js';
import { type Addon, callNative, type LayerHandle } from '../core/native.js';

type LayerCalls = Pick<Addon, 'withBranch' | 'describeKernel' | 'sharesTokens' | 'disposeLayer'>;

/** Makes one of the calls that every back end has. */
export function onBackEnd<Result>(device: Device, call: (backEnd: LayerCalls) => Result): Result {
  return callNative((addon) => call(device === 'cpu' ? addon : addon.cuda));
}

export function freeLayer(handle: LayerHandle, device: Device): void {
  onBackEnd(device, (backEnd) => backEnd.disposeLayer(handle));
  if (device !== 'cpu') trimSoon(device);
}

/** A handle that shares the layer's weights, in place of its own, which is freed. */
export function withBranch({ handle, device }: { handle: LayerHandle; device: Device }, branch: Branch): LayerHandle {
  const made = onBackEnd(device, (backEnd) => backEnd.withBranch(handle, branch));
  freeLayer(handle, device);
  return made;
}
