// Every thread makes random calls at once, aborts and disposes among them, and workers end at random. Prints the outcomes.
const { once } = require('node:events');
const { join } = require('node:path');
const { setTimeout: sleep } = require('node:timers/promises');
const { isMainThread, parentPort, threadId, Worker } = require('node:worker_threads');
const { Random } = require('../../dist/core/random.js');
const { Batcher, Gpt2, loadLayers, saveLayers, Tensor } = require('../../dist/index.js');
const { digest, makeLayer, x } = require('./layer.js');

const [folder, seconds] = [process.argv[2], Number(process.argv[3])];
const random = new Random(threadId);
const below = (count) => random.uint32() % count;
const GPT2 = join(__dirname, '..', 'fixtures', 'gpt2');
const down = Tensor.from(x.data.slice(0, 384), [1, 384]);

async function churn(tell, isOver) {
  let [layer, model] = [await makeLayer(), await Gpt2.load(GPT2)];
  const path = join(folder, `layers-${threadId}`);
  await saveLayers(path, { layer });
  const actions = {
    forward: async (signal) => digest(await layer.forward(x, { signal })),
    forwardSync: async () => digest(layer.forwardSync(x)),
    batch: async (signal) => digest(await new Batcher(layer).forward(x, { signal })),
    quantize: async (signal) => digest((await makeLayer({ signal })).forwardSync(x)),
    save: (signal) => saveLayers(path, { layer }, { signal }),
    load: async (signal) => digest((await loadLayers(path, { signal })).layer.forwardSync(x)),
    adapt: async () => void layer.attachLora({ down, up: Tensor.zeros([700, 1]) }).remove(),
    generate: (signal) => model.generate([1, 2], { maxTokens: 8, signal }),
    async replaceLayer() {
      layer.dispose();
      layer = await makeLayer();
    },
    async replaceModel() {
      model.dispose();
      model = await Gpt2.load(GPT2);
    },
  };
  const names = Object.keys(actions);
  const caller = async () => {
    while (!isOver()) {
      const name = names[below(names.length)];
      const signal = below(3) === 0 ? AbortSignal.timeout(below(8)) : undefined;
      tell(
        await actions[name](signal).then(
          (result) => `result ${result}`,
          (error) => error.code ?? error.stack,
        ),
      );
      await sleep(0);
    }
  };
  await Promise.all(Array.from({ length: 4 }, caller));
}

async function main() {
  const outcomes = new Set();
  const deadline = performance.now() + 1000 * seconds;
  let ended = 0;
  const isOver = () => performance.now() > deadline && ended >= 4 && outcomes.size >= 5;
  const keepWorker = async () => {
    for (; !isOver(); ended++) {
      const worker = new Worker(__filename, { argv: [folder] }).on('message', (outcome) => outcomes.add(outcome));
      const exited = once(worker, 'exit');
      await Promise.race([once(worker, 'message'), exited]);
      await sleep(below(300));
      below(2) === 0 ? worker.terminate() : worker.postMessage('exit');
      await exited;
    }
  };
  await Promise.all([churn((outcome) => outcomes.add(outcome), isOver), keepWorker(), keepWorker()]);
  const expected = [
    digest((await makeLayer()).forwardSync(x)),
    await (await Gpt2.load(GPT2)).generate([1, 2], { maxTokens: 8 }),
  ];
  console.log(JSON.stringify({ outcomes: [...outcomes], expected }));
}

if (isMainThread) main();
else {
  parentPort.once('message', () => process.exit());
  churn(
    (outcome) => parentPort.postMessage(outcome),
    () => false,
  );
}
