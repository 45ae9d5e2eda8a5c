/** Finds the layers that a LoRA's module belongs to, across the ways in which tools name, stack and cut them. */
import type { Features } from '../../core/description.js';
import { DqError, show } from '../../core/errors.js';
import { bareName } from '../names.js';

const QKV = ['attn_to_q', 'attn_to_k', 'attn_to_v'];
const ADDED_QKV = ['attn_add_q_proj', 'attn_add_k_proj', 'attn_add_v_proj'];
const LEFT_HALF = 'proj_out:left';
const RIGHT_HALF = 'proj_out:right';

/** FLUX's layers as its authors and Nunchaku name them, each with the diffusers layers whose rows it stacks. */
const DOUBLE_BLOCK: [spellings: string, ...parts: string[]][] = [
  ['img_attn_qkv|qkv_proj|attn_to_qkv', ...QKV],
  ['txt_attn_qkv|qkv_proj_context|attn_add_qkv_proj|attn_to_added_qkv', ...ADDED_QKV],
  ['img_attn_proj|out_proj', 'attn_to_out_0'],
  ['txt_attn_proj|out_proj_context', 'attn_to_add_out'],
  ['img_mlp_0|mlp_fc1', 'ff_net_0_proj'],
  ['img_mlp_2|mlp_fc2', 'ff_net_2'],
  ['txt_mlp_0|mlp_context_fc1', 'ff_context_net_0_proj'],
  ['txt_mlp_2|mlp_context_fc2', 'ff_context_net_2'],
  ['img_mod_lin', 'norm1_linear'],
  ['txt_mod_lin', 'norm1_context_linear'],
];
const SINGLE_BLOCK: typeof DOUBLE_BLOCK = [
  ['linear1', ...QKV, 'proj_mlp'],
  ['qkv_proj|attn_to_qkv', ...QKV],
  ['mlp_fc1', 'proj_mlp'],
  ['linear2', 'proj_out'],
  ['modulation_lin', 'norm_linear'],
  // Nunchaku cuts proj_out in two along its inputs.
  ['out_proj|attn_to_out', LEFT_HALF],
  ['mlp_fc2', RIGHT_HALF],
];

/** Some rows of a matrix, under diffusers' name for them. */
interface Piece {
  name: string;
  firstRow: number;
  rows: number;
}

function piecesOf(name: string, { inFeatures, outFeatures }: Features): Piece[] {
  const bare = bareName(name);
  const [, kind, block, layer] = /^(single_transformer|single|transformer|double)_blocks_(\d+)_(.+)$/.exec(bare) ?? [];
  const single = kind?.startsWith('single');
  const [, ...parts] = (single ? SINGLE_BLOCK : DOUBLE_BLOCK).find(([spellings]) =>
    spellings.split('|').includes(layer ?? ''),
  ) ?? ['', layer];
  if (kind === undefined) return [{ name: bare, firstRow: 0, rows: outFeatures }];
  // Beside an MLP, q, k and v are each as wide as the input.
  const each = parts.length > QKV.length ? inFeatures : outFeatures / parts.length;
  return parts.map((part, index) => ({
    name: `${single ? 'single_' : ''}transformer_blocks_${block}_${part}`,
    firstRow: index * each,
    rows: index + 1 === parts.length ? outFeatures - index * each : each,
  }));
}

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
      own.inFeatures === room.inFeatures &&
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
