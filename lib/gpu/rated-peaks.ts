/** NVIDIA's dense tensor-core rates at boost clock, in operations a second. Those for f16 are with f32 sums. */
import type { MmaKind } from '../core/native-cuda.js';

export type Peaks = Partial<Record<MmaKind, number>>;

const PEAKS: Readonly<Record<string, Peaks>> = {
  'NVIDIA GeForce RTX 3090': { s4: 568e12, s8: 284e12, f16: 71e12 },
  'NVIDIA GeForce RTX 4090': { s4: 1321e12, s8: 661e12, f16: 165e12 },
  'NVIDIA GeForce RTX 5090': { fp4: 1676e12, s8: 838e12, f16: 210e12 },
  'NVIDIA H100 80GB HBM3': { s8: 1979e12, f16: 989e12 },
  'NVIDIA H200': { s8: 1979e12, f16: 989e12 },
};

/** By the name that the driver gives the card. */
export function ratedPeaksOf(name: string): Peaks | undefined {
  return Object.hasOwn(PEAKS, name) ? PEAKS[name] : undefined;
}
