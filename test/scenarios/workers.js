// Only workers load the addon: one after another, together, and ended in mid-call.
const { once } = require('node:events');
const { setTimeout: sleep } = require('node:timers/promises');
const { isMainThread, parentPort, Worker, workerData } = require('node:worker_threads');

async function work() {
  const { digest, makeLayer, x } = require('./layer.js');
  const layer = await makeLayer();
  parentPort.postMessage(digest(await layer.forward(x)));
  if (workerData === 'exit') setTimeout(() => process.exit(), 5);
  while (workerData !== 'finish') {
    const calls = [layer.forward(x), layer.forward(x), layer.forward(x), makeLayer()];
    layer.forwardSync(x);
    await Promise.all(calls);
  }
}

async function runWorker(ending, delay = 0) {
  const worker = new Worker(__filename, { workerData: ending });
  const exited = once(worker, 'exit');
  const [digest] = await once(worker, 'message');
  await sleep(delay);
  if (ending === 'terminate') await worker.terminate();
  await exited;
  return digest;
}

async function main() {
  const digests = [await runWorker('finish'), await runWorker('finish')];
  for (let round = 0; round < Number(process.argv[2]); round++) {
    const endings = ['terminate', 'terminate', 'exit', 'finish'];
    digests.push(
      ...(await Promise.all(endings.map((ending, index) => runWorker(ending, (round * 3 + index * 7) % 20)))),
    );
  }
  console.log(JSON.stringify(digests));
}

isMainThread ? main() : work();
