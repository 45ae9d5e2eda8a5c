/** diffusers' WanPipeline, for Wan 2.1. */
import { Tensor } from '../../core/tensor.js';
import { T5 } from '../../models/architectures/t5.js';
import { WAN } from '../../models/architectures/wan.js';
import { WAN_VAE } from '../../models/architectures/wan-vae.js';
import { type Family, onlyEncoder } from './family.js';

const ENTITIES: Readonly<Record<string, string>> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'", nbsp: ' ' };

function unescaped(text: string): string {
  return text.replace(/&(?:#(\d{1,7})|#x([\da-f]{1,6})|(amp|lt|gt|quot|apos|nbsp));/gi, (whole, decimal, hex, name) => {
    if (name) return ENTITIES[name.toLowerCase()] as string;
    const code = decimal ? Number(decimal) : Number.parseInt(hex, 16);
    return code <= 0x10ffff ? String.fromCodePoint(code) : whole;
  });
}

/** What ftfy and the pipeline do to a text that is not garbled: plain quotes, widths, ligatures and spaces, and no HTML escapes. */
export function cleanPrompt(prompt: string): string {
  return unescaped(unescaped(prompt))
    .replace(/[\uff01-\uffee\ufb00-\ufb06]+/g, (wide) => wide.normalize('NFKC'))
    .replace(/[\u02bc\u2018-\u201b]/g, "'")
    .replace(/[\u201c-\u201f]/g, '"')
    .replace(/(?![\t\n\f\r])\p{Cc}|\ufeff/gu, '')
    .normalize('NFC')
    .replace(/\s+/g, ' ')
    .trim();
}

export const WAN_FAMILY: Family = {
  name: 'WanPipeline',
  transformer: WAN,
  decoder: WAN_VAE,
  encoders: [{ part: 'text_encoder', tokenizer: 'tokenizer', architecture: T5 }],
  // These are Wan 2.2's, with its two transformers.
  check: (index) => index.allowOnly({ boundary_ratio: [], expand_timesteps: [false] }),
  sizesOf: WAN.readConfig,
  defaults: () => ({ width: 832, height: 480, frames: 81, steps: 50, guidance: 5 }),
  guidanceScale: (guidance) => Math.max(guidance, 1),
  async encode(prompt = '', encoding) {
    const umt5 = onlyEncoder(encoding);
    const { maxSequenceLength } = encoding;
    const own = await umt5.output(await umt5.idsOf(cleanPrompt(prompt), maxSequenceLength));
    const text = Tensor.zeros(own.shape.with(1, maxSequenceLength));
    text.data.set(own.data);
    return { text };
  },
};
