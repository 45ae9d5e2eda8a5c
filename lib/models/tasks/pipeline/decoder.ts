/** What a VAE's decoder adds to a network. Images have their channels last, so that a pixel is a token. */
import type { Tensor } from '../../../core/tensor.js';
import type { Network } from '../../architecture.js';
import type { Pass, PassInput } from '../../pass.js';

export interface DecoderInput extends PassInput {
  /** One frame, [1, height, width, channels], on the CPU. A clip's frames go through one pass, in order. */
  latents: Tensor;
  /** Its number in the clip. */
  frame: number;
}

/** `finish` gives [frames, height, width, colours], from about -1 to 1. */
export interface DecoderNetwork<Activations = unknown> extends Network<DecoderInput, Activations> {
  /** The decoder reads `latents * scale + shift`. Each has a value for each channel at each place of a square of this side. */
  scaling(pass: Pass): { side: number; scales: readonly number[]; shifts: readonly number[] };
}

/** What a pipeline must know of its decoder before it reads any weight. */
export interface DecoderSizes {
  channels: number;
  colours: number;
  /** Pixels along a side for each latent. */
  scale: number;
  /** Frames for each latent one but the first, which makes one. Undefined for still pictures. */
  frameScale?: number;
  /** Of the activations that a pass holds, for each latent of a frame. */
  floatsPerLatent: number;
}
