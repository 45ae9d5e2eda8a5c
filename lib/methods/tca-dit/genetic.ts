/** A genetic search for the order of channels in which groups of them round best. */
import type { JobOptions } from '../../core/jobs.js';
import type { Random } from '../../core/random.js';

const POPULATION = 50;
const ELITES = 3;
const TOURNAMENT = 5;
const MUTATION_CHANCE = 0.8;

export type Order = readonly number[];

export interface Search extends JobOptions {
  /** They join the first generation, beside random ones. */
  starts: readonly Order[];
  /** Fewer than the channels. */
  groupSize: number;
  generations: number;
  random: Random;
  errorOf(order: Order): Promise<number>;
}

/** Keeps `first` from `begin` to `end`, and fills the other places with the missing channels in `second`'s order. */
export function crossOver(first: Order, second: Order, begin: number, end: number): number[] {
  const kept = first.slice(begin, end);
  const taken = new Set(kept);
  const rest = second.filter((channel) => !taken.has(channel));
  return [...rest.slice(0, begin), ...kept, ...rest.slice(begin)];
}

/** The best order of the last generation, which is the best of all. */
export async function searchOrders({
  starts,
  groupSize,
  generations,
  random,
  errorOf,
  onProgress,
}: Search): Promise<Order> {
  const width = starts[0]?.length ?? 0;
  const below = (bound: number): number => random.uint32() % bound;
  let ranked: { order: Order; error: number }[] = [];
  // The population is sorted, so the lowest place wins.
  const parent = (): Order =>
    ranked[Math.min(...Array.from({ length: TOURNAMENT }, () => below(POPULATION)))]?.order as Order;
  const child = (): Order => {
    const cuts = [below(width + 1), below(width + 1)];
    const order = crossOver(parent(), parent(), Math.min(...cuts), Math.max(...cuts));
    if (random.uint32() >= MUTATION_CHANCE * 2 ** 32) return order;
    // A swap within a group would change nothing.
    const one = below(width);
    const first = one - (one % groupSize);
    const size = Math.min(groupSize, width - first);
    const other = (first + size + below(width - size)) % width;
    return order.with(one, order[other] as number).with(other, order[one] as number);
  };

  for (let generation = 0; generation <= generations; generation++) {
    const next = ranked.slice(0, ELITES);
    while (next.length < POPULATION) {
      const order = generation > 0 ? child() : (starts[next.length] ?? random.permutation(width));
      next.push({ order, error: await errorOf(order) });
    }
    ranked = next.sort((a, b) => a.error - b.error);
    onProgress?.((generation + 1) / (generations + 1));
  }
  return ranked[0]?.order as Order;
}
