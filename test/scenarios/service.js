// What a service sees while long jobs run. It prints the order of events, which no load on the machine can change.
const { once } = require('node:events');
const { stat } = require('node:fs/promises');
const { isMainThread, parentPort, Worker } = require('node:worker_threads');
const { QLinear, Tensor } = require('../../dist/index.js');
const { makeLayer, x } = require('./layer.js');

/** Each would take minutes. They have reached the native code once this resolves. */
async function startLongJobs(count, signal) {
  const weight = Tensor.from(
    Float32Array.from({ length: 2 ** 22 }, (_, index) => Math.sin(index * index)),
    [2048, 2048],
  );
  const state = { ended: 0 };
  await new Promise((onProgress) => {
    for (let job = 0; job < count; job++)
      QLinear.quantize(weight, { method: 'aqlm', iterations: 1000, beamWidth: 16, signal, onProgress })
        .catch(() => {})
        .finally(() => state.ended++);
  });
  return state;
}

async function main() {
  const layer = await makeLayer();
  const workers = Array.from({ length: 3 }, () => new Worker(__filename));
  await Promise.all(workers.map((worker) => once(worker, 'message')));
  const jobs = await startLongJobs(3);
  await Promise.all([layer.forward(x), stat(__filename)]);
  await Promise.all(workers.map((worker) => worker.terminate()));
  console.log(JSON.stringify(jobs));
  process.exit(0);
}

if (isMainThread) main();
else startLongJobs(2).then(() => parentPort.postMessage('busy'));
