/** Runs a pipeline's stages, with each part in memory only while it is needed. */
import type { NamedUpdate } from '../checkpoint/lora/index.js';
import type { Device } from '../core/devices.js';
import { elementCount } from '../core/dtype.js';
import { sumOf } from '../core/sum.js';
import type { Network } from '../models/architecture.js';
import { fieldsOf } from '../models/config-fields.js';
import { disposeState, type ModelState } from '../models/state.js';
import type { DecoderNetwork } from '../models/tasks/pipeline/decoder.js';
import type { Assembly } from './assembly.js';
import { pixelShape } from './decoding.js';
import type { Conditions } from './denoising.js';
import type { Conditioning } from './families/family.js';
import { checkRoom, planDecoding, planDenoising, roomOn } from './memory.js';
import type { PipelineLoadOptions } from './options.js';
import { type Adapter, attachAdapters, type Part, type Placement } from './part.js';
import type { RunPlan } from './run-plan.js';
import type { Stages } from './stages.js';
import { TextEncoder } from './text-encoder.js';

/** A LoRA's updates, by part and then by layer. */
export interface PipelineAdapter {
  byPart: ReadonlyMap<Part, ReadonlyMap<string, readonly NamedUpdate[]>>;
  scale: number;
}

export interface MemoryPlan {
  streams: boolean;
  /** What denoising takes. */
  bytes: number;
  tileLatents: number;
}

type Use<Built extends Network, Result> = (model: ModelState<Built>) => Promise<Result>;

export class Engine {
  readonly assembly: Assembly;
  readonly device: Device;
  readonly #options: PipelineLoadOptions;
  readonly #kept = new Map<Part, ModelState>();

  constructor(assembly: Assembly, options: PipelineLoadOptions = {}) {
    this.assembly = assembly;
    this.device = options.device ?? 'cpu';
    this.#options = options;
  }

  /** Throws if the run cannot fit. `taken` is what another pipeline holds meanwhile. */
  planMemory(plan: RunPlan, { warn }: Stages, taken = 0): MemoryPlan {
    const { assembly, device } = this;
    const { transformer, decoder, decoderSizes } = assembly;
    const { maxMemory = Infinity, keepLoaded } = this.#options;
    const held = device === 'cpu' ? sumOf([...this.#kept.keys()], ({ info }) => info.bytes) : 0;
    const room = Math.min(roomOn(device) + held, maxMemory) - taken;
    const pixelBytes = 4 * elementCount(pixelShape(decoderSizes, plan.shape));
    const denoising = planDenoising(assembly, plan, room - (keepLoaded ? decoder.info.bytes : 0));
    checkRoom('the pixels', pixelBytes, device === 'cpu' ? room : roomOn('cpu'), 'ask for a smaller size');
    const beside =
      (keepLoaded && !denoising.streams ? transformer.info.bytes : 0) + (device === 'cpu' ? pixelBytes : 0);
    const { tileLatents, isShort } = planDecoding(decoderSizes, decoder.info, plan.shape, room - beside);
    if (denoising.streams)
      warn(
        'the transformer does not fit in memory, so each step reads it from its file, which is slower',
        'DQ_LOW_MEMORY',
      );
    if (isShort)
      warn('memory is short, so the picture is decoded in smaller tiles, which changes it a little', 'DQ_LOW_MEMORY');
    return { ...denoising, tileLatents };
  }

  async encode(
    prompts: readonly string[],
    plan: RunPlan,
    stages: Stages,
    adapters: readonly PipelineAdapter[] = [],
  ): Promise<Conditions> {
    const { family, index, transformer, encoders: roles } = this.assembly;
    const { isGuided, negativePrompt, maxSequenceLength, guidance } = plan;
    if (negativePrompt !== undefined && !isGuided)
      stages.warn(
        'the negative prompt has no effect, since this model at this guidance runs no step without the prompt',
        'DQ_UNUSED_OPTION',
      );
    const { onProgress } = stages.start('encoding');
    const withEncoders = async (encoders: readonly TextEncoder[]): Promise<Conditioning[]> => {
      const next = roles[encoders.length];
      if (next) {
        const { part, tokenizer } = next;
        return part.with({ ...this.#placement(part, stages, adapters), streams: true }, (model) =>
          withEncoders([...encoders, new TextEncoder(part.name, model, tokenizer, stages)]),
        );
      }
      const encoding = { encoders, maxSequenceLength, guidance, index, config: fieldsOf(transformer.config) };
      const all = isGuided ? [...prompts, negativePrompt] : prompts;
      const encoded: Conditioning[] = [];
      for (const prompt of all) onProgress?.(encoded.push(await family.encode(prompt, encoding)) / all.length);
      return encoded;
    };
    const encoded = await withEncoders([]);
    return { prompts: encoded.slice(0, prompts.length), negative: encoded[prompts.length] };
  }

  withTransformer<Result>(
    { streams }: MemoryPlan,
    stages: Stages,
    adapters: readonly PipelineAdapter[],
    use: Use<Network, Result>,
  ): Promise<Result> {
    const { transformer } = this.assembly;
    const { attentionBits } = this.#options;
    return this.#with(transformer, { ...this.#placement(transformer, stages, adapters), streams, attentionBits }, use);
  }

  withDecoder<Result>(stages: Stages, use: Use<DecoderNetwork, Result>): Promise<Result> {
    const { decoder } = this.assembly;
    return this.#with(decoder, this.#placement(decoder, stages, []), use);
  }

  /** Frees the parts that it has kept. */
  release(): void {
    for (const model of this.#kept.values()) disposeState(model);
    this.#kept.clear();
  }

  #placement(part: Part, { signal }: Stages, all: readonly PipelineAdapter[]): Placement {
    const adapters = all.flatMap(({ byPart, scale }): Adapter[] => {
      const updates = byPart.get(part);
      return updates ? [{ updates, scale }] : [];
    });
    return { device: this.device, adapters, signal };
  }

  async #with<Built extends Network, Result>(
    part: Part<Built>,
    placement: Placement,
    use: Use<Built, Result>,
  ): Promise<Result> {
    if (placement.streams) this.release();
    if (!this.#options.keepLoaded || placement.streams) return part.with(placement, use);
    const model =
      (this.#kept.get(part) as ModelState<Built> | undefined) ?? (await part.load({ ...placement, adapters: [] }));
    this.#kept.set(part, model);
    const attached = attachAdapters(model.layers, placement.adapters);
    try {
      return await use(model);
    } finally {
      for (const lora of attached) lora.remove();
    }
  }
}
