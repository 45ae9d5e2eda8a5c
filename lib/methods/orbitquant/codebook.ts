/** Lloyd-Max codebooks, rounded to integer levels times one step so that a GEMM can run on int8. */
import { RecentResults } from '../../core/recent.js';
import { Marginal } from './marginal.js';

/** For one coordinate of a unit vector. */
export interface Codebook {
  /** 2^bits levels, ascending and symmetric about zero. */
  levels: Int8Array;
  /** What level 1 stands for. */
  step: number;
  /** The 2^bits - 1 values at which a weight's code changes. */
  boundaries: Float32Array;
  /** The expected squared error, as a share of the signal, when rounding to the nearest level. */
  distortion: number;
}

// Everything below handles the positive half, in deviations.

function midpoints(values: readonly number[]): number[] {
  return values.slice(1).map((value, index) => (value + (values[index] as number)) / 2);
}

interface Cell {
  mass: number;
  moment: number;
}

function cellsAround(marginal: Marginal, centres: readonly number[]): Cell[] {
  let below: Cell = { mass: 0, moment: 0 };
  return [...midpoints(centres), Number.POSITIVE_INFINITY].map((edge) => {
    const previous = below;
    below = { mass: marginal.massBelow(edge), moment: marginal.momentBelow(edge) };
    return { mass: below.mass - previous.mass, moment: below.moment - previous.moment };
  });
}

function lloydMax(marginal: Marginal, count: number): number[] {
  let centres = Array.from({ length: count }, (_, index) => marginal.idealCentre((index + 0.5) / count));
  // Up to 4 bits this converges. At 6 and 8 bits it stops far closer than rounding to integers needs.
  for (let round = 0, change = 1; round < 2000 && change > 1e-10; round++) {
    const previous = centres;
    centres = cellsAround(marginal, previous).map(({ mass, moment }) => moment / mass);
    change = Math.max(...centres.map((centre, index) => Math.abs(centre - (previous[index] as number))));
  }
  return centres;
}

interface Grid {
  levels: number[];
  step: number;
  distortion: number;
}

/** The levels with their best step, found by alternating between cells and least squares. */
function fitStep(marginal: Marginal, levels: number[], guess: number): Grid {
  let step = guess;
  let overlap = 0;
  for (let round = 0; round < 4; round++) {
    let energy = 0;
    overlap = 0;
    const centres = levels.map((level) => level * step);
    for (const [index, { mass, moment }] of cellsAround(marginal, centres).entries()) {
      const level = levels[index] as number;
      overlap += level * moment;
      energy += level * level * mass;
    }
    step = overlap / energy;
  }
  return { levels, step, distortion: 1 - step * overlap };
}

function integerGrid(marginal: Marginal, centres: readonly number[], largest: number): Grid {
  let best: Grid = { levels: [], step: 0, distortion: 1 };
  // The margin keeps the choice from hanging on the last bits of exp and log.
  const consider = (levels: number[], step: number): boolean => {
    const ascends = levels.every((level, index) => level > (levels[index - 1] ?? 0) && level <= largest);
    const grid = ascends ? fitStep(marginal, levels, step) : best;
    const better = grid.distortion < best.distortion - 1e-10;
    if (better) best = grid;
    return better;
  };
  for (let top = largest + 0.375; top > largest * 0.7; top -= 0.125) {
    const step = (centres.at(-1) as number) / top;
    consider(
      centres.map((centre) => Math.round(centre / step)),
      step,
    );
  }
  // Then move runs of levels by one, for as long as that helps.
  for (let improved = true; improved; ) {
    improved = false;
    for (let first = 0; first < centres.length; first++) {
      for (const last of [first, first + 1, first + 2, centres.length]) {
        for (const change of [-1, 1]) {
          const moved = best.levels.map((level, index) => (index >= first && index <= last ? level + change : level));
          improved = consider(moved, best.step) || improved;
        }
      }
    }
  }
  return best;
}

function mirror(positive: readonly number[], ...middle: number[]): number[] {
  return [...positive.map((value) => -value).reverse(), ...middle, ...positive];
}

function design(dimension: number, bits: number): Codebook {
  const marginal = new Marginal(dimension);
  const centres = lloydMax(marginal, 2 ** (bits - 1));
  // Within 63 the sum of two levels fits a byte, which pairing and AVX2's multiply both need.
  // 64 levels do not fit that range well, and move far enough in rounding to need their own boundaries.
  const narrow = bits <= 4;
  const { levels, step, distortion } = integerGrid(marginal, centres, narrow ? 63 : 127);
  const boundaries = midpoints(narrow ? centres : levels.map((level) => level * step));
  const deviation = 1 / Math.sqrt(dimension);
  return {
    levels: Int8Array.from(mirror(levels)),
    step: step * deviation,
    boundaries: Float32Array.from(mirror(boundaries, 0), (boundary) => boundary * deviation),
    distortion,
  };
}

/** The 2^bits Lloyd-Max levels for one coordinate of a unit vector, ascending. */
export function lloydMaxCentroids(dimension: number, bits: number): number[] {
  return mirror(lloydMax(new Marginal(dimension), 2 ** (bits - 1))).map((centre) => centre / Math.sqrt(dimension));
}

const recent = new RecentResults<Codebook>(64);

/** For 2 to 6 bits, and a dimension of at least 64. */
export function codebook(dimension: number, bits: number): Codebook {
  return recent.get([dimension, bits], () => design(dimension, bits));
}
