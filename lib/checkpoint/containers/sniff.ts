/** Names the files that people mistake for safetensors. */
import { DqError, show } from '../../core/errors.js';

const PICKLE =
  'a pickle (a PyTorch .bin, .pt or .ckpt file), which can run code when loaded; convert it to safetensors';

const SIGNATURES: [start: RegExp, meaning: string][] = [
  [/^GGUF/, 'a GGUF file, which can only be opened as a model'],
  [/^version https:\/\/git-lfs/, 'a Git LFS pointer, not the file itself; run "git lfs pull" to fetch it'],
  [/^PK\p{Cc}{2}/u, `a zip archive, most likely ${PICKLE}`],
  [/^\x80\p{Cc}/u, PICKLE],
  [/^\s*<(!doctype|html)/i, 'a web page, so the download went wrong'],
];

export function refuseKnownFormats(start: Uint8Array, path: string): void {
  const text = Buffer.from(start.subarray(0, 64)).toString('latin1');
  const meaning = SIGNATURES.find(([signature]) => signature.test(text))?.[1];
  if (meaning !== undefined) throw new DqError('DQ_WRONG_FORMAT', `${show(path)} is ${meaning}`);
}

/** For a model that has no safetensors: says what it has instead. */
export function refuseKnownExtensions(names: readonly string[], model: string): void {
  const name = names.find((candidate) => /\.(bin|pt|pth|ckpt|pkl)$/i.test(candidate));
  if (name)
    throw new DqError('DQ_WRONG_FORMAT', `${show(model)} has no safetensors file, and ${show(name)} is ${PICKLE}`);
}
