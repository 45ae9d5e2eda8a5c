// Runs the docs' JavaScript examples and dq-kernels commands in the folder where it is started, which has the package
// installed. Small models stand in for large ones, and long jobs get flags that shorten them. With --readme it takes only
// that page, and nothing that needs a GPU, since a git install has no CUDA kernels until they are built.
const { execFile } = require('node:child_process');
const { copyFileSync, readdirSync, readFileSync, writeFileSync } = require('node:fs');
const { delimiter, join, resolve } = require('node:path');
const { promisify } = require('node:util');
const { transformSync } = require('esbuild');
const { root } = require('../../scripts/run.js');
const { hasTestDevice, testDeviceEnvironment } = require('../../scripts/test/device.js');

/** These build or install, or are in the tests of the service, of libdq, of the GPU kit, or of test:interop. */
const RUN_ELSEWHERE = /^(npm|pip|python|cmake|cc|curl|tar|node examples|build-device|DQ_CUDA_DRIVER|PYTHON)\b/;
// docs/guides/install.md has the reason for the flag.
const RUN_MAIN = 'node --no-concurrent-recompilation main.mjs';
const NEEDS_GPU = /cuda|selftest|Graph|autotune/;
const SHORTENINGS = [
  [/^(dq-kernels .*--prompt.*--steps.*)/, '$1 --width 16 --height 16'],
  [/width: 512, height: 512/, 'width: 16, height: 16'],
  [/^(dq-kernels sample(?!.*--(float|prompt)).*)/, '$1 --calibration-tokens 100'],
  [/^(dq-kernels sample(?!.*--prompt).*)/, '$1 --samples 2 --steps 2'],
  [/^(dq-kernels sample.*svdquant)/, '$1 --refinements 0 --smoothing 0.5'],
  [/^(dq-kernels tune.*)/, '$1 --iterations 1 --tokens 400'],
  [/^(dq-kernels tune(?!.*--float).*)/, '$1 --calibration-tokens 100'],
  [/^(dq-kernels tune(?!.*--text).*)/, '$1 --steps 2 --batch-size 2'],
  [/^(dq-kernels quantize .\/DiT.*)/, '$1 --calibration-tokens 100'],
  [/^(dq-kernels quantize .\/model -o small.*)/, '$1 --calibration-tokens 100'],
  [/--shape \w+/, '--shape 32x128x128'],
  [/--label 207/, '--label 2'],
  [/\$TASK\/16/, '$TASK/1 --exclude attn1'],
  [/model.quantize\(\{ method: 'svdquant'/, '$&, calibrationTokens: 0, refinements: 0'],
  [/model.tune\(\{/, '$& iterations: 2,'],
  [/headWidth = 64/, 'headWidth = 8'],
  [/tokens: \[4096, 512\]/, 'tokens: [64]'],
];

const isReadmeOnly = process.argv.includes('--readme');
const hasGpu = !isReadmeOnly && hasTestDevice("the docs' examples for a GPU");
const env = {
  ...process.env,
  ...(hasGpu && testDeviceEnvironment(['120'])),
  PATH: `${resolve('node_modules', '.bin')}${delimiter}${process.env.PATH}`,
  HF_HUB_CACHE: resolve('cache'),
  HF_HUB_OFFLINE: '1',
  TASK: '1',
};
const shell = (command) => promisify(execFile)('sh', ['-c', command], { env });

function* examplesOf(page) {
  for (const [, language, text] of readFileSync(join(root, page), 'utf8').matchAll(/^```(js|sh)\n(.*?)^```/gms)) {
    if (language === 'js') yield { page, isScript: true, text };
    else
      for (const line of text.trim().split('\n'))
        yield { page, isScript: false, text: line.replace(/^npx | +#.*/g, '') };
  }
}

function runExample({ isScript, text }) {
  const short = SHORTENINGS.reduce((now, [pattern, replacement]) => now.replace(pattern, replacement), text);
  if (!isScript) return shell(short);
  // Node 20 has no `using`.
  writeFileSync('example.mjs', transformSync(short, { target: 'node20' }).code);
  writeFileSync(
    'main.mjs',
    `await (await import('./stand-ins.mjs')).provide(${JSON.stringify(text)});\nawait import('./example.mjs');`,
  );
  return shell(RUN_MAIN);
}

async function main() {
  copyFileSync(join(__dirname, 'stand-ins.mjs'), 'stand-ins.mjs');
  writeFileSync(
    'main.mjs',
    `await (await import('./stand-ins.mjs')).writeFiles(${JSON.stringify(join(root, 'test', 'fixtures'))});`,
  );
  await shell(RUN_MAIN);
  const all = [
    'README.md',
    ...readdirSync(join(root, 'docs'), { recursive: true })
      .filter((name) => name.endsWith('.md'))
      .map((name) => join('docs', name)),
  ];
  const pages = isReadmeOnly ? ['README.md'] : all;
  const seen = new Set();
  for (const example of pages.flatMap((page) => [...examplesOf(page)])) {
    const { page, text } = example;
    const key = text.replace(' --json', '');
    if (seen.has(key) || RUN_ELSEWHERE.test(text) || (NEEDS_GPU.test(text) && !hasGpu)) continue;
    seen.add(key);
    await runExample(example).catch(({ stdout, stderr }) => {
      console.error(`FAIL ${page}:\n${text}\n${stdout}${stderr}`);
      process.exitCode = 1;
    });
  }
  console.log(`docs: ran ${seen.size} examples and commands`);
}

main();
