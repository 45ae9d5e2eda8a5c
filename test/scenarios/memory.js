// Loads a file and lets go of it ten times, by dispose or by forgetting it. Prints resident bytes after each.
const { setImmediate: nextTurn } = require('node:timers/promises');
const { loadLayers } = require('../../dist/index.js');

const [path, ending] = process.argv.slice(2);

async function collect() {
  for (let pass = 0; pass < 3; pass++) {
    gc();
    await nextTurn();
  }
}

async function loadOnce() {
  const layers = Object.values(await loadLayers(path));
  await collect();
  const loaded = process.memoryUsage.rss();
  if (ending === 'dispose') for (const layer of layers) layer.dispose();
  return { loaded, kept: ending === 'dispose' ? layers : [] };
}

(async () => {
  const rounds = [];
  for (let round = 0; round < 10; round++) {
    const state = await loadOnce();
    await collect();
    rounds.push({ ...state, released: process.memoryUsage.rss() });
  }
  console.log(JSON.stringify(rounds));
})();
