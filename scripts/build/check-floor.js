// check-floor.js GLIBC GLIBCXX FILE...: fails if a Linux binary needs a newer glibc or libstdc++ than those.
const { readFileSync } = require('node:fs');

const [glibc = '', glibcxx = '', ...files] = process.argv.slice(2);
if (files.length === 0) throw new Error('usage: check-floor.js 2.28 3.4.25 FILE...');
const byNumber = new Intl.Collator('en', { numeric: true }).compare;

for (const file of files) {
  const names = readFileSync(file, 'latin1').split('\0');
  for (const [library, floor] of Object.entries({ GLIBC: glibc, GLIBCXX: glibcxx })) {
    const versions = names.flatMap((name) => new RegExp(`^${library}_([\\d.]+)$`).exec(name)?.[1] ?? []);
    const needed = versions.sort(byNumber).at(-1);
    const fits = needed === undefined ? library === 'GLIBCXX' : byNumber(needed, floor) <= 0;
    console.log(`${file}: ${library} ${needed ?? 'not used'}, floor ${floor}${fits ? '' : ': FAILED'}`);
    if (!fits) process.exitCode = 1;
  }
}
