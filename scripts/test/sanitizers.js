// Runs the native tests under ASan with UBSan and under TSan, and then the fuzzers. The short run is seeded, and takes
// the vector kernels from the addon as they are. --full instruments those too, runs every test, and fuzzes for minutes.
const { join } = require('node:path');
const { ADDON_OBJECTS, buildWithCmake, canRun, run } = require('../run.js');

const full = process.argv.includes('--full');
const CLANG = process.env.CLANG ?? 'clang++-19';
const INSTRUMENTED = '(core|formats|cpu/ops)/.*|cpu/isa/(isa|portable)|cpu/[^/]*';
const QUICK_TESTS = [
  'random layers agree with float64 on batches',
  'flash attention',
  'a cache of any bits',
  'bf16 tokens',
  'group offsets',
  'sixty-four',
  'concurrent callers',
  'helpers',
  'pool lives',
  'buffers',
];
const FUZZ_RUNS = { call: 40000, checkpoint: 4000, description: 2000 };

/** @param {string} name @param {string[]} settings */
function test(name, ...settings) {
  const folder = `build-${name}${full ? '-full' : ''}`;
  const reuse = full ? [] : [ADDON_OBJECTS, `DQ_RECOMPILE=${INSTRUMENTED}`];
  buildWithCmake('.', folder, [`CMAKE_CXX_COMPILER=${CLANG}`, 'DQ_TESTS=ON', 'DQ_LIBRARY=OFF', ...reuse, ...settings]);
  run(join(folder, 'dq_tests'), full ? [] : ['only', ...QUICK_TESTS]);
  return folder;
}

if (canRun('the sanitizers and fuzzers', ['cmake', CLANG])) {
  process.env.ASAN_OPTIONS = process.env.TSAN_OPTIONS = 'allocator_may_return_null=1';
  const folder = test('asan', 'DQ_SANITIZE=address,undefined', 'DQ_FUZZERS=ON');
  const corpus = join(folder, 'corpus');
  run(process.execPath, [join('test', 'fuzz', 'seeds.js'), corpus]);
  for (const [subject, runs] of Object.entries(FUZZ_RUNS)) {
    const length = full ? ['-max_total_time=120'] : ['-seed=1', `-runs=${runs}`];
    const flags = [
      ...length,
      '-verbosity=0',
      '-print_funcs=0',
      '-timeout=60',
      `-dict=${join(corpus, 'words')}`,
      `-artifact_prefix=${folder}/`,
    ];
    run(join(folder, `fuzz_${subject}`), [...flags, join(corpus, subject)]);
    console.log(`fuzz_${subject}: no fault`);
  }
  test('tsan', 'DQ_SANITIZE=thread');
}
