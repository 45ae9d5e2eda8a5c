import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { formatMs, formatShare, report, table } from '../../dist/cli/terminal.js';
import { formatLimits, parseShape, Workload } from '../../dist/cli/workload.js';
import { info, type QuantizeOptions } from '../../dist/index.js';
import { attentionRaces } from './attention.js';
import { bf16Races } from './bf16.js';
import { BLOCK_CASES, type BlockResult, blockRace, describeBlocks } from './blocks.js';
import { calibrationPeaks, describeCalibration } from './calibration.js';
import { drawChart } from './chart.js';
import { chatSoak, describeChatSoak } from './chat-soak.js';
import { codebookRaces, codebookTable } from './codebooks.js';
import type { Contender } from './contender.js';
import { convolutionRace, describeConvolution } from './convolution.js';
import { describeDit, ditRace } from './dit.js';
import { describeEmbeddings, embeddingRace } from './embeddings.js';
import { describeFloatRace, floatRace } from './float-race.js';
import { describeFormats, FORMAT_SETTINGS, formatFigures } from './formats.js';
import { Ggml } from './ggml.js';
import { describeGrowth, growthSweep } from './growth.js';
import { describeLanguage, LANGUAGE_MODELS, type LanguageResult, languageRace } from './language.js';
import { onnxruntimeContenders } from './onnxruntime.js';
import { openVinoContenders, openVinoVersion } from './openvino.js';
import { ourContender } from './ours.js';
import { callCosts, encodingMs, TINY_SHAPE } from './overheads.js';
import { describePipeline, PIPELINES, type PipelineFigures, pipelineFigures } from './pipelines.js';
import { type Result, race } from './race.js';
import { describeScaling, scalingSweep } from './scaling.js';
import { batchingRace, describeBatching, describeSoak, soak } from './serving.js';
import { describeTuning, tuningRace } from './tuning.js';

const SUITES: Record<string, string[]> = {
  headline: ['1024x3072x3072', '256x3072x12288', '16x4096x4096', '1x4096x11008'],
  formats: ['1024x3072x3072'],
  // DiT-XL/2's attention, and its second MLP layer.
  rotations: ['512x1152x1152', '512x4608x1152'],
  // These have shapes and peers of their own.
  attention: [],
  bf16: [],
  codebooks: [],
  convolution: [],
  dit: [],
  blocks: [],
  pipelines: [],
  language: [],
  embeddings: [],
  scaling: [],
  growth: [],
  calibration: [],
  tuning: [],
  batching: [],
  soak: [],
  'chat-soak': [],
  // The attention and the second MLP layer on a prompt, and the first MLP layer while generating.
  gpt2: ['512x768x2304', '512x3072x768', '1x768x3072'],
  // A single-stream block's output, the second MLP layer, and a double-stream block's modulation.
  flux: ['512x15360x3072', '512x12288x3072', '1x3072x18432'],
};

/** They need Python, a download, 3 GB of disk, or many minutes. */
const ONLY_IF_NAMED = [
  'attention',
  'dit',
  'blocks',
  'pipelines',
  'tuning',
  'language',
  'embeddings',
  'growth',
  'calibration',
  'soak',
  'chat-soak',
];

/** The first is the headline setting. */
const SETTINGS: QuantizeOptions[] = [
  {},
  { activationBits: 8 },
  { weightBits: 2 },
  { method: 'rtn', groupSize: 64, activationBits: 8 },
  { method: 'rtn', groupSize: 64, activationBits: 16 },
];

/** Untrained, since the speed does not depend on the rotation's values. */
const TCA_DIT = { method: 'tca-dit', transformIterations: 0, generations: 0 } as const;
const SUITE_SETTINGS: Record<string, QuantizeOptions[]> = {
  formats: FORMAT_SETTINGS,
  rotations: [
    { method: 'rtn', groupSize: 128, symmetric: false },
    { ...TCA_DIT, blockSize: 'dense' as const },
    { ...TCA_DIT, blockSize: 128 as const },
    { ...TCA_DIT, blockSize: 64 as const },
  ],
};

/** Of the suites language, blocks and pipelines. */
const MODELS = [...new Set([...LANGUAGE_MODELS, ...BLOCK_CASES, ...PIPELINES])];

const USAGE = `npm run bench -- [--suite ${Object.keys(SUITES).join('|')}] [--shape TOKENSxINxOUT] [--rounds N] [--blocks N] [--model ${MODELS.join('|')}] [--folder FOLDER] [--chart FILE.svg] [--json]`;

function resultTable(results: Result[]): string[] {
  return table(results, [
    ['kernel', 'left', ({ name }) => name],
    ['best ms', 'right', ({ bestMs }) => formatMs(bestMs)],
    ['median ms', 'right', ({ medianMs }) => formatMs(medianMs)],
    ['ratio', 'right', ({ ratio }) => `${ratio.toFixed(2)}x`],
    ['by median', 'right', ({ medianRatio }) => `${medianRatio.toFixed(2)}x`],
    ['of limit', 'right', ({ shareOfLimit }) => formatShare(shareOfLimit)],
    ['error', 'right', ({ outputError }) => outputError.toFixed(4)],
    ['bits/weight', 'right', ({ bitsPerWeight }) => bitsPerWeight.toFixed(2)],
  ]);
}

async function main(): Promise<void> {
  const { values: flags } = parseArgs({
    options: {
      suite: { type: 'string', multiple: true },
      shape: { type: 'string', multiple: true },
      rounds: { type: 'string', default: '8' },
      blocks: { type: 'string', default: '16' },
      model: { type: 'string', multiple: true, default: MODELS },
      folder: { type: 'string' },
      chart: { type: 'string' },
      json: { type: 'boolean' },
    },
  });
  const suites =
    flags.suite ?? (flags.shape ? [] : Object.keys(SUITES).filter((suite) => !ONLY_IF_NAMED.includes(suite)));
  const rounds = Number(flags.rounds);
  const isKnown =
    suites.every((suite) => Object.hasOwn(SUITES, suite)) && flags.model.every((name) => MODELS.includes(name));
  if (!(rounds >= 1) || !isKnown) throw new Error(`usage: ${USAGE}`);
  const say = (...lines: string[]): void =>
    void (flags.json ? process.stderr : process.stdout).write(`${lines.join('\n')}\n\n`);

  const { isa, supportedIsas, threads } = info();
  const forcedIsa = isa === supportedIsas.at(-1) ? undefined : isa;
  const ggml = Ggml.available() ? new Ggml(forcedIsa, threads) : undefined;
  const openVino = forcedIsa ? undefined : openVinoVersion();
  const cpu = cpus()[0]?.model;
  say(
    `${cpu}, ${isa}, threads: ${threads}.`,
    ggml ? `ggml runs ${ggml.backEnd}.` : 'ggml is left out: its libraries are for Linux on x64.',
    forcedIsa
      ? `onnxruntime and OpenVINO are left out: they are not held to ${forcedIsa}.`
      : openVino
        ? `OpenVINO is ${openVino}.`
        : 'OpenVINO, the fastest peer for batches, is left out: PYTHON must name an interpreter that has the package openvino.',
    'Ratios are against the fastest 4-bit peer.',
  );

  const shapes = [];
  const runs = [
    ...suites.flatMap((suite) => (SUITES[suite] ?? []).map((name) => ({ name, suite }))),
    ...(flags.shape ?? []).map((name) => ({ name, suite: '' })),
  ];
  for (const { name, suite } of runs) {
    const workload = new Workload(parseShape(name));
    const contenders: Contender[] = [];
    for (const options of SUITE_SETTINGS[suite] ?? SETTINGS) contenders.push(await ourContender(workload, options));
    if (ggml) contenders.push(...ggml.contenders(workload));
    if (!forcedIsa) for await (const contender of onnxruntimeContenders(workload, threads)) contenders.push(contender);
    if (openVino) contenders.push(...(await openVinoContenders(workload, threads)));
    const { results, limits } = await race(workload, contenders, rounds);
    for (const contender of contenders) await contender.dispose();
    const formats = suite === 'formats' ? await formatFigures(workload, results) : undefined;
    const encodingShare = SUITE_SETTINGS[suite]
      ? undefined
      : (await encodingMs(workload)) / (results[0] as Result).bestMs;
    shapes.push({ shape: name, copies: workload.copies, limits, encodingShare, formats, results });
    say(
      workload.copies > 1 ? `${name}, cold (${workload.copies} layers in turn)` : name,
      ...resultTable(results),
      `Measured limits: ${formatLimits(limits)}.`,
      ...(encodingShare ? [`Rotation and coding take at most ${formatShare(encodingShare)} of the first row.`] : []),
      ...(formats ? describeFormats(formats) : []),
    );
  }

  for await (const each of suites.includes('codebooks') ? codebookRaces(ggml, threads, rounds) : []) {
    shapes.push(each);
    say(each.shape, ...codebookTable(each.results));
  }

  const floatRaces = [];
  for (const [suite, races] of Object.entries({ attention: attentionRaces, bf16: bf16Races })) {
    for await (const each of suites.includes(suite) ? races() : []) {
      const results = await floatRace(each, threads, rounds, !forcedIsa);
      floatRaces.push(results);
      say(...describeFloatRace(results));
    }
  }

  // Many tokens and one are the two ends.
  if (flags.chart)
    writeFileSync(flags.chart, drawChart(shapes.filter((_, index) => index === 0 || index === shapes.length - 1)));

  const { folder } = flags;
  const chosen = <Name extends string>(suite: string, names: readonly Name[]): Name[] =>
    names.filter((name) => suites.includes(suite) && flags.model.includes(name));
  const blocks: Record<string, BlockResult[]> = {};
  for (const name of chosen('blocks', BLOCK_CASES)) {
    blocks[name] = await blockRace(name, threads, rounds);
    say(...describeBlocks(name, blocks[name]));
  }
  const pipelines: PipelineFigures[] = [];
  for (const name of chosen('pipelines', PIPELINES)) {
    pipelines.push(await pipelineFigures(name, folder));
    say(...describePipeline(pipelines.at(-1) as PipelineFigures));
  }

  const language: Record<string, LanguageResult[]> = {};
  for (const name of chosen('language', LANGUAGE_MODELS)) {
    if (ggml) language[name] = await languageRace(name, ggml, { threads, rounds, folder });
    say(...describeLanguage(name, language[name] ?? []));
  }

  const embeddings = suites.includes('embeddings') ? await embeddingRace(threads, rounds, folder) : undefined;
  if (embeddings) say(...describeEmbeddings(embeddings));

  const scaling = suites.includes('scaling') ? await scalingSweep(threads, rounds) : undefined;
  if (scaling) say(...describeScaling(scaling));

  const growth = suites.includes('growth') ? await growthSweep(threads, rounds) : undefined;
  if (growth) say(...describeGrowth(growth));

  const calibration = suites.includes('calibration') ? await calibrationPeaks(Number(flags.blocks)) : undefined;
  if (calibration) say(...describeCalibration(calibration));

  const convolution = suites.includes('convolution') ? await convolutionRace(threads, rounds) : undefined;
  if (convolution) say(...describeConvolution(convolution));

  const dit = suites.includes('dit') ? await ditRace(threads, rounds) : undefined;
  if (dit) say(...describeDit(dit));

  const tuning = suites.includes('tuning') ? await tuningRace(threads) : undefined;
  if (tuning) say(...describeTuning(tuning));

  const batching = suites.includes('batching') ? await batchingRace(rounds) : undefined;
  if (batching) say(...describeBatching(batching));
  const minutes = suites.includes('soak') ? await soak() : undefined;
  if (minutes) say(...describeSoak(minutes));
  const chatMinutes = suites.includes('chat-soak') ? await chatSoak(folder) : undefined;
  if (chatMinutes) say(...describeChatSoak(chatMinutes));

  const calls = await callCosts();
  say(
    ...calls.map(
      ({ call, microseconds, marginPercent }) =>
        `${TINY_SHAPE} ${call}: ${microseconds.toFixed(2)} us +-${marginPercent.toFixed(0)}%`,
    ),
  );
  if (flags.json)
    report(
      flags,
      {
        cpu,
        isa,
        threads,
        ggml: ggml?.backEnd,
        openVino,
        shapes,
        floatRaces,
        language,
        blocks,
        pipelines,
        embeddings,
        scaling,
        growth,
        calibration,
        convolution,
        dit,
        tuning,
        batching,
        soak: minutes,
        chatSoak: chatMinutes,
        calls,
      },
      () => [],
    );
}

main().catch((error) => {
  console.error(error);
  process.exitCode = 1;
});
