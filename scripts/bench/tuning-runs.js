// What tuning-table.js measures. A run is how to quantize, and then the recipes that each start from that. In one of
// those, " then " puts a further recipe after another.
const SHORT = '--recipe distill --iterations 30';

/** @type {Record<string, string[][]>} */
exports.RUNS = {
  distilgpt2: [
    ['--method vptq --activation-bits 8 --rotation none', '--recipe blockwise', SHORT],
    ['--method liftuq --activation-bits 8', '--recipe blockwise', SHORT],
    ['--method liftuq --activation-bits 8 --no-error-feedback'],
    ['--method liftuq --activation-bits 8 --no-error-feedback --transform-iterations 50'],
    ['--method aec-svq --compensation adaptive', SHORT],
    ['--method aec-svq --compensation adaptive --transform-iterations 1'],
    ['--method aec-svq --compensation adaptive --transform-iterations 50'],
  ],
  dit: [
    [
      '--method robuq',
      '--recipe robuq',
      ...[3, 2].map((bits) => `--recipe robuq --iterations 200 --mean-activation-bits ${bits}`),
    ],
    ...[3, 2].map((bits) => [`--method robuq --activation-bits ${bits}`, '--recipe robuq --iterations 200']),
    ['--method rtn --group-size 128 --no-symmetric'],
    ['--method tca-dit --block-size dense --transform-iterations 0'],
    ['--method tca-dit --block-size dense'],
    ['--method tca-dit'],
    ['--method orbitquant', '--recipe pv-tuning'],
  ],
  unet: [
    ['--method rtn --no-symmetric --clip --activation-ranges static --attention-bits 4 --attention-ranges static'],
    ['--recipe dilatequant --iterations 0'],
    ['--recipe dilatequant'],
    ['--recipe dilatequant --no-weight-dilation'],
    ['--recipe dilatequant --activation-ranges static --attention-ranges static'],
    ['--recipe q-dm --attention-ranges static --target truth'],
    ['--recipe q-dm --target truth'],
    ['--recipe q-dm --attention-ranges static'],
    ['--recipe q-dm'],
    ['--method orbitquant'],
    ['--method rtn --no-symmetric --clip --activation-ranges static --activation-bits 8'],
    ['--recipe adaround --iterations 0'],
    ['--recipe adaround'],
    ['--recipe gradient-aligned'],
    ['--method rtn --no-symmetric --clip --activation-ranges static --activation-bits 8 --weight-bits 2'],
    ['--method aquatic-diff', '--recipe aquatic-diff', '--recipe aquatic-diff --no-resets'],
  ],
  cifar: [
    ['--method rtn --no-symmetric --clip --activation-ranges static --attention-bits 4 --attention-ranges static'],
    ['--recipe dilatequant --iterations 60'],
    ['--recipe q-dm --iterations 60'],
    ['--method orbitquant'],
    ['--recipe adaround --iterations 0'],
    ['--recipe adaround --iterations 60'],
    ['--recipe gradient-aligned --iterations 60 --meta-iterations 5'],
    ['--method rtn --no-symmetric --clip --activation-bits 8 --weight-bits 2'],
    ['--method aquatic-diff', '--recipe aquatic-diff --iterations 60'],
  ],
};

/** The widths of a UNet's run, as `--include` takes them. @param {string} flags */
exports.shortcutWidths = (flags) => {
  if (/--weight-bits 2|aquatic-diff/.test(flags)) return 'w2a8';
  return /--activation-bits 8|adaround|gradient-aligned/.test(flags) ? 'w4a8' : 'w4a4';
};

/** Three for the rows that differ little from their neighbours. @param {string} flags */
exports.seedsOf = (flags) =>
  /^--recipe (adaround|gradient-aligned|q-dm|q-dm --attention-ranges static)$/.test(flags) ? [0, 1, 2] : [0];
