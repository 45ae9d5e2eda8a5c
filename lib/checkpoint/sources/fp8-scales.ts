/** Applies the scales of an FP8 weight. */
import { DqError, show } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import type { Tensor } from '../../core/tensor.js';
import { parseJsonObject } from '../containers/json.js';

export type Block = readonly [rows: number, columns: number];

/** The blocks that a config gives, as DeepSeek's and compressed-tensors' do. */
export function blocksIn(config: string | undefined): Block[] {
  const settings = config && parseJsonObject(config, 'config.json').quantization_config;
  if (!isRecord(settings)) return [];
  const groups = Object.values(isRecord(settings.config_groups) ? settings.config_groups : {}).filter(isRecord);
  const weights = groups.map((group) => group.weights).filter(isRecord);
  const given = [
    settings.weight_block_size,
    ...weights.map((each) => each.block_structure ?? (each.group_size ? [1, each.group_size] : null)),
  ];
  return given
    .filter((block) => block !== null && block !== undefined)
    .map((block) => {
      const sides = typeof block === 'string' ? block.split('x').map(Number) : block;
      if (Array.isArray(sides) && sides.length === 2 && sides.every((side) => Number.isInteger(side) && side !== 0))
        return sides as unknown as Block;
      throw new DqError(
        'DQ_CORRUPT_FILE',
        `the quantization config has the block size ${show(block)}, which is not two whole numbers`,
      );
    });
}

/** Without a config: equal blocks, or a power of two that leaves a short last one. Undefined if neither fits. */
function guessExtent(length: number, blocks: number): number | undefined {
  const extent = 2 ** Math.ceil(Math.log2(length / blocks));
  if (extent >= 1 && Math.ceil(length / extent) === blocks) return extent;
  return length % blocks === 0 ? length / blocks : undefined;
}

function blockFor(
  [rows, columns]: Block,
  [scaleRows, scaleColumns]: Block,
  stated: readonly Block[],
): Block | undefined {
  const fits = ([height, width]: Block): boolean =>
    Math.ceil(rows / height) === scaleRows && Math.ceil(columns / width) === scaleColumns;
  const block = [...stated, [rows, columns] as const, [1, columns] as const].find(fits);
  if (block || stated.length > 0) return block;
  const height = guessExtent(rows, scaleRows);
  const width = guessExtent(columns, scaleColumns);
  return height && width ? [height, width] : undefined;
}

/** One scale for the tensor, for each row, or for each block. */
export function applyScale(
  values: Float32Array,
  sides: Block,
  scale: Tensor,
  name: string,
  stated: readonly Block[],
): void {
  const [rows, columns] = sides;
  const [scaleRows = 1, scaleColumns = 1, ...rest] = scale.shape;
  const block = rest.every((extent) => extent === 1) ? blockFor(sides, [scaleRows, scaleColumns], stated) : undefined;
  if (block === undefined) {
    const blocks = stated[0] ? ` in the config's blocks of ${show(stated[0])}` : '';
    throw new DqError(
      'DQ_SHAPE_MISMATCH',
      `tensor ${show(name)} has shape ${show(scale.shape)}, which does not tile [${rows}, ${columns}]${blocks}`,
    );
  }
  const [height, width] = block;
  const factors = scale.toFloat32Array();
  for (let row = 0; row < rows; row++) {
    for (let place = 0; place < scaleColumns; place++) {
      const factor = factors[Math.floor(row / height) * scaleColumns + place] as number;
      const end = row * columns + Math.min((place + 1) * width, columns);
      for (let index = row * columns + place * width; index < end; index++)
        values[index] = (values[index] as number) * factor;
    }
  }
}
