/** The group formats and the low-rank branch: against the peers that are like them, and what each part costs. */
import { createHash } from 'node:crypto';
import { bestAndMedian, type Workload } from '../../dist/cli/workload.js';
import { Random } from '../../dist/core/random.js';
import { type QLinear, type QuantizeOptions, Tensor } from '../../dist/index.js';
import type { Result } from './race.js';

const CALIBRATION_TOKENS = 2048;
const PAIRS = 150;

/** A fixed strength, so that the layer has its smoothing without the search. */
const SVDQUANT = { method: 'svdquant', smoothing: 0.5, refinements: 0, errorFeedback: false } as const;

export const FORMAT_SETTINGS: QuantizeOptions[] = [
  SVDQUANT,
  { ...SVDQUANT, format: 'nvfp4' as const },
  { method: 'rtn', groupSize: 64 },
  { method: 'rtn', format: 'nvfp4' },
  { method: 'rtn', format: 'mxfp4' },
  { method: 'robuq' },
];

/** Tokens with outlier channels, for which smoothing and an order pay. */
function unevenTokens(inFeatures: number): Tensor {
  const values = new Random(3).normals(CALIBRATION_TOKENS * inFeatures);
  return Tensor.from(
    values.map((value, index) => ((index % inFeatures) % 97 === 0 ? 20 * value : value)),
    [CALIBRATION_TOKENS, inFeatures],
  );
}

/** The share of time that the second layer adds. They alternate, and the median over pairs is not moved by a busy host. */
async function addedShare(
  workload: Workload,
  plain: QuantizeOptions,
  extended: QuantizeOptions,
  role: string,
): Promise<number> {
  const [without, withIt] = [await workload.quantize(plain), await workload.quantize(extended)];
  if (!(role in withIt.description.tensors))
    throw new Error(`the layer has no ${role}, so there is nothing to measure`);
  const out = Tensor.zeros([workload.shape.tokens, workload.shape.outFeatures]);
  const time = ({ layers }: { layers: QLinear[] }): number => {
    const started = performance.now();
    for (const layer of layers) layer.forwardSync(workload.x, { out });
    return performance.now() - started;
  };
  const ratios = Array.from({ length: PAIRS }, (_, pair) =>
    pair % 2 ? time(withIt) / time(without) : 1 / (time(without) / time(withIt)),
  );
  for (const layer of [...without.layers, ...withIt.layers]) layer.dispose();
  return bestAndMedian(ratios).median - 1;
}

export interface FormatFigures {
  /** The peer's best time over ours. */
  ratios: { ours: string; peer: string; ratio: number }[];
  branchShare: number;
  gatherShare: number;
  svdquantSeconds: number[];
  sameBytes: boolean;
}

export async function formatFigures(workload: Workload, results: readonly Result[]): Promise<FormatFigures> {
  const peers = results.filter(({ role }) => role === '4-bit peer').sort((a, b) => a.bestMs - b.bestMs);
  const ratios = results.flatMap(({ name, role, bestMs, groupSize }) => {
    const peer = peers.find((each) =>
      name.includes('fp4') ? each.name.includes('MXFP4') : each.groupSize <= groupSize,
    );
    return role === 'ours' && peer ? [{ ours: name, peer: peer.name, ratio: peer.bestMs / bestMs }] : [];
  });
  const calibration = unevenTokens(workload.shape.inFeatures);
  const branchShare = await addedShare(workload, { ...SVDQUANT, rank: 0 }, SVDQUANT, 'down');
  const gatherShare = await addedShare(
    workload,
    { method: 'rtn', groupSize: 64 },
    { method: 'permuquant', calibration },
    'order',
  );

  const svdquantSeconds: number[] = [];
  const digests = new Set<string>();
  for (let run = 0; run < 2; run++) {
    const { description, quantizeMs } = await workload.quantize({ method: 'svdquant', calibration });
    svdquantSeconds.push(quantizeMs / 1000);
    digests.add(
      Object.values(description.tensors)
        .reduce((hash, { data }) => hash.update(data), createHash('sha256'))
        .digest('hex'),
    );
  }
  return { ratios, branchShare, gatherShare, svdquantSeconds, sameBytes: digests.size === 1 };
}

export function describeFormats({
  ratios,
  branchShare,
  gatherShare,
  svdquantSeconds,
  sameBytes,
}: FormatFigures): string[] {
  const percent = (share: number): string => `${(100 * share).toFixed(1)}%`;
  return [
    ...ratios.map(({ ours, peer, ratio }) => `${ours}: ${ratio.toFixed(2)}x ${peer}, the fastest peer of its kind.`),
    `The rank-32 branch adds ${percent(branchShare)}, and PermuQuant's gather ${percent(gatherShare)}.`,
    `SVDQuant with its defaults on ${CALIBRATION_TOKENS} tokens: ${svdquantSeconds.map((seconds) => `${seconds.toFixed(1)} s`).join(' and ')}, ` +
      `with ${sameBytes ? 'the same' : 'DIFFERENT'} bytes.`,
  ];
}
