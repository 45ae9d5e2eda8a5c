/** A model's quality in words. */
import type { Quality } from './reports.js';

/** Past these, text goes wrong often, searches find other texts, and pictures show it. */
export function isPoor({ klDivergence = 0, cosine = 1, psnr = Infinity }: Quality): boolean {
  return !(klDivergence <= 0.25 && cosine >= 0.97 && psnr >= 18);
}

export function figureOf({ klDivergence, cosine, psnr }: Quality): [name: string, value: string] {
  if (psnr !== undefined) return ['PSNR', `${psnr.toFixed(1)} dB`];
  return cosine === undefined ? ['KL divergence', `${klDivergence?.toFixed(3)}`] : ['cosine', cosine.toFixed(4)];
}
