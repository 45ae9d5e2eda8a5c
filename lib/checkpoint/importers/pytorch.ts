/** What our PyTorch back end saves: each layer's `codes` is a whole checkpoint of that one layer. */
import { corrupt, DqError, show } from '../../core/errors.js';
import { isRecord } from '../../core/options.js';
import { CheckpointReader } from '../containers/checkpoint-reader.js';
import { checkJsonSize, decodeText } from '../containers/json.js';
import { type Header, parseHeader, type TensorEntry } from '../containers/safetensors-header.js';
import { LENGTH_BYTES } from '../containers/safetensors-reader.js';
import { TensorFile } from '../containers/tensor-file.js';
import type { SourceModel, SourceTensor } from '../sources/source-model.js';
import { type ForeignLayer, type Importer, readSettings } from './importer.js';

const NEWEST_VERSION = 1;

/** A safetensors file that lies in a tensor of another. */
class InnerFile extends TensorFile {
  private constructor(
    private readonly outer: SourceTensor,
    private readonly dataStart: number,
    header: Header,
  ) {
    super(outer.name, outer.bytes, header);
  }

  static async open(outer: SourceTensor): Promise<InnerFile> {
    const take = async (offset: number, bytes: number): Promise<Buffer> => {
      if (offset + bytes > outer.bytes) throw corrupt(`tensor ${show(outer.name)} holds no checkpoint`);
      const buffer = Buffer.alloc(checkJsonSize(bytes, `the header in ${show(outer.name)}`));
      await outer.file.read(outer, buffer, offset);
      return buffer;
    };
    const length = Number((await take(0, LENGTH_BYTES)).readBigUInt64LE());
    const text = decodeText(await take(LENGTH_BYTES, length), `the header in ${show(outer.name)}`);
    const dataStart = LENGTH_BYTES + length;
    return new InnerFile(outer, dataStart, parseHeader(text, outer.bytes - dataStart, outer.name));
  }

  read(entry: TensorEntry, into: Uint8Array, offset = 0): Promise<void> {
    return this.outer.file.read(this.outer, into, this.dataStart + entry.offset + offset);
  }

  async close(): Promise<void> {}
}

function isBytes(tensor: SourceTensor | undefined): boolean {
  return tensor?.dtype === 'U8' && tensor.shape.length === 1;
}

export async function pytorch(model: SourceModel, first: ForeignLayer): Promise<Importer | undefined> {
  if (!isBytes(first.find('codes'))) return undefined;
  const settings = await readSettings(model, []);
  if (isRecord(settings) && Number(settings.version) > NEWEST_VERSION)
    throw new DqError(
      'DQ_NEWER_FORMAT',
      `its quantization_config has version ${show(settings.version)}; upgrade dq-kernels`,
    );
  return {
    format: 'dq-kernels for PyTorch',
    recognise(layer) {
      if (!isBytes(layer.find('codes'))) return undefined;
      // In the weight's place is a notice, which stops the loaders that lack our package.
      layer.refuseOthers(isBytes(layer.find('weight')) ? ['codes', 'weight'] : ['codes']);
      return async () => {
        const checkpoint = new CheckpointReader(await InnerFile.open(layer.get('codes')));
        const [only, second] = checkpoint.layers;
        if (only === undefined || second) throw corrupt('its codes must hold exactly one layer');
        return checkpoint.withDescription(only, layer.options.signal, (description) => description);
      };
    },
  };
}
