// Builds this platform's binary into prebuilds/, for `npm pack`.
const { run } = require('../run.js');

run('prebuildify', ['--napi', '--strip', '--tag-libc', '--target', process.versions.node]);
