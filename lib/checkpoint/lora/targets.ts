/** Finds the layers that a LoRA's module belongs to, across the ways in which tools name, stack and cut them. */
import type { Features } from '../../core/description.js';
import { DqError, show } from '../../core/errors.js';
import { bareName } from '../names.js';
import { type Piece, piecesOf } from './layer-names.js';

/** Rows of a module's `up` and columns of its `down`, and where in a layer those rows go. */
export interface Placement {
  layer: string;
  firstRow: number;
  rows: number;
  firstLayerRow: number;
  firstColumn: number;
}

export class LoraTargets {
  readonly #layers: ReadonlyMap<string, Features>;
  readonly #byBareName = new Map<string, string[]>();
  readonly #byPiece = new Map<string, (Piece & { layer: string })[]>();

  constructor(layers: ReadonlyMap<string, Features>) {
    this.#layers = layers;
    for (const [layer, features] of layers) {
      this.#byBareName.set(bareName(layer), [...(this.#byBareName.get(bareName(layer)) ?? []), layer]);
      for (const piece of piecesOf(layer, features)) {
        this.#byPiece.set(piece.name, [...(this.#byPiece.get(piece.name) ?? []), { ...piece, layer }]);
      }
    }
  }

  /** Undefined unless all of the module has a place. */
  place(module: string, features: Features): Placement[] | undefined {
    const layer = this.#layers.has(module) ? module : only(module, this.#byBareName.get(bareName(module)), String);
    if (layer !== undefined) {
      this.#checkFit(module, features, layer, this.#features(layer));
      return [{ layer, firstRow: 0, rows: features.outFeatures, firstLayerRow: 0, firstColumn: 0 }];
    }
    const placed = piecesOf(module, features).map((piece) => this.#placePiece(module, features.inFeatures, piece));
    return placed.every((each) => each !== undefined) ? placed.flat() : undefined;
  }

  #placePiece(module: string, inFeatures: number, { name, firstRow, rows }: Piece): Placement[] | undefined {
    const find = (piece: string): (Piece & { layer: string })[] => {
      const found = only(module, this.#byPiece.get(piece), ({ layer }) => layer);
      return found ? [found] : [];
    };
    const [whole, halves] = [find(name), [...find(`${name}:left`), ...find(`${name}:right`)]];
    const targets = whole.length === 0 && halves.length === 2 ? halves : whole;
    if (targets.length === 0) return undefined;
    const widths = targets.map(({ layer }) => this.#features(layer).inFeatures);
    const width = widths.reduce((a, b) => a + b);
    return targets.map((target, index) => {
      this.#checkFit(module, { inFeatures, outFeatures: rows }, target.layer, {
        inFeatures: width,
        outFeatures: target.rows,
      });
      return {
        layer: target.layer,
        firstRow,
        rows,
        firstLayerRow: target.firstRow,
        firstColumn: index === 0 ? 0 : (widths[0] as number),
      };
    });
  }

  #features(layer: string): Features {
    return this.#layers.get(layer) as Features;
  }

  #checkFit(module: string, own: Features, layer: string, room: Features): void {
    if (
      (own.inFeatures === room.inFeatures || own.inFeatures === 0) &&
      own.outFeatures === room.outFeatures &&
      Number.isInteger(own.outFeatures) &&
      own.outFeatures > 0
    )
      return;
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `${show(module)} is for a weight of [${own.outFeatures}, ${own.inFeatures}], but layer ${show(layer)} has [${room.outFeatures}, ${room.inFeatures}] for it`,
    );
  }
}

function only<Match>(
  module: string,
  matches: readonly Match[] | undefined,
  nameOf: (match: Match) => string,
): Match | undefined {
  if (matches && matches.length > 1) {
    throw new DqError(
      'DQ_UNMATCHED_KEYS',
      `${show(module)} could be for any of the layers ${show(matches.map(nameOf))}; pass only one of them`,
    );
  }
  return matches?.[0];
}
