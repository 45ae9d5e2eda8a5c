// Prints the tables of methods, rotations and corrections on diffusion models in docs/results/quality.md.
const { parseArgs } = require('node:util');
const { printTable, Runner, spreadOf } = require('./runner.js');

const SEEDS = [0, 1, 2];
const ROTATIONS = ['haar', 'hadamard', 'block-hadamard', 'rpbh'].map(
  (rotation) => `--method orbitquant --weight-bits 2 --calibration-tokens 0 --rotation ${rotation}`,
);
const VECTORS = ['aqlm', 'liftuq', 'vptq', 'glvq', 'aec-svq'].map((method) => `--method ${method} --activation-bits 8`);
const ORBITQUANT = '--method orbitquant';
const STATIC = '--method rtn --no-symmetric --clip --activation-bits 8 --activation-ranges static';
/** Only a sampler that adds noise gives PTQD any to take away, and PCR's rival is one range for all steps. */
const CORRECTIONS = [
  ...['dns', 'ptqd', 'tmpdiff'].map((kind) => [ORBITQUANT, `--correction ${kind}`]),
  ...['dns', 'ptqd'].map((kind) => [ORBITQUANT, `--eta 1 --correction ${kind}`]),
  [STATIC, '--correction pcr'],
];

/** @type {Record<string, { float: string, sampling: string, methods: string[], corrections: string[][] }>} */
const SUBJECTS = {
  dit: {
    float: 'bundled:dit',
    sampling: '--samples 100',
    methods: [
      '--method orbitquant --weight-bits 8 --activation-bits 8',
      '--method gptq --group-size 64 --activation-bits 8',
      '--method orbitquant --activation-bits 8',
      '--method svdquant',
      '--method svdquant --format nvfp4',
      '--method robuq --weight-bits 4',
      '--method permuquant',
      '--method rtn --group-size 64',
      ORBITQUANT,
      '--method orbitquant --calibration-tokens 0',
      '--method rtn',
      ...VECTORS,
      '--method robuq',
      ...ROTATIONS,
    ],
    corrections: [...CORRECTIONS, [ORBITQUANT, '--steps 4 --correction q-sched']],
  },
  cifar: {
    float: 'hf:google/ddpm-cifar10-32',
    sampling: '--solver ddim --samples 4',
    methods: [],
    corrections: CORRECTIONS.filter(([, flags]) => !flags?.includes('--eta')).map(([method = '', flags]) => [
      method,
      `${flags} --calibration-samples 2`,
    ]),
  },
};

const { values: flags } = parseArgs({
  options: { model: { type: 'string', multiple: true }, folder: { type: 'string' } },
});
const runner = new Runner(flags.folder);

/** @param {string} name */
async function tablesOf(name) {
  const subject = SUBJECTS[name];
  if (!subject) throw new Error(`--model is one of ${Object.keys(SUBJECTS).join(', ')}`);
  const { float, sampling, methods, corrections } = subject;

  /** The tables compare the papers as they are, and only AEC-SVQ's has compensation. @param {string} method */
  const published = (method) => (method.includes('aec-svq') ? method : `${method} --compensation 0`);
  /** @param {string} method @param {number} seed @param {string} drawing */
  const draw = async (method, seed, drawing) => {
    const own = `${published(method)} --seed ${seed}`.split(' ');
    const { path } = await runner.write('safetensors', 'quantize', float, ...own);
    return runner.write('png', 'sample', path, '--float', float, ...drawing.split(' '));
  };
  /** The seed is the method's, and the noise stays. @param {string} method */
  const methodRow = async (method) => {
    const seeds = [...VECTORS, ...ROTATIONS].includes(method) ? SEEDS : [0];
    const runs = await Promise.all(seeds.map((seed) => draw(method, seed, sampling)));
    const scores = runs.map(({ quantized }) => quantized.psnr);
    return [`\`${method}\``, spreadOf(scores, 1), (runs[0].quantized.bytes / 1e6).toFixed(2)];
  };
  /** The seed is the noise's, and the model stays. @param {string[]} row */
  const correctionRow = async ([method = '', correction]) => {
    const runs = await Promise.all(SEEDS.map((seed) => draw(method, 0, `${sampling} ${correction} --seed ${seed}`)));
    const before = runs.reduce((sum, { quantized }) => sum + quantized.psnr, 0) / runs.length;
    const gains = runs.map(({ quantized, corrected }) => corrected.psnr - quantized.psnr);
    return [`\`${method}\``, `\`${correction}\``, before.toFixed(1), spreadOf(gains, 1)];
  };

  const [byMethod, byCorrection] = await Promise.all([
    Promise.all(methods.map(methodRow)),
    Promise.all(corrections.map(correctionRow)),
  ]);
  if (byMethod.length > 0) printTable([float, 'PSNR, dB', 'MB'], byMethod);
  printTable([float, 'Correction', 'PSNR without, dB', 'Gain, dB'], byCorrection);
}

Promise.all((flags.model ?? ['dit']).map(tablesOf));
