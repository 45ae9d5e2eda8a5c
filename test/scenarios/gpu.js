// Uses a GPU in the way that the first argument names, and prints what happened.
const { once } = require('node:events');
const { setImmediate: nextTurn } = require('node:timers/promises');
const { isMainThread, parentPort, Worker, workerData } = require('node:worker_threads');
const { Graph, info, QLinear, Tensor } = require('../../dist/index.js');
const { outputError } = require('../../dist/layers/output-error.js');
const { digest, makeLayer, normal, x: batch } = require('./layer.js');

const x = Tensor.from(batch.data.subarray(0, 3 * 384), [3, 384]);
const failureOf = (work) =>
  work().then(
    () => undefined,
    ({ code, message }) => ({ code, message }),
  );

async function matchesCpu(onCpu) {
  const layer = await onCpu.to('cuda');
  const input = await x.to('cuda');
  const graph = Graph.capture(() => layer.forwardSync(input));
  const y = await (await graph.replay()).to('cpu');
  for (const held of [graph, graph.result, layer, input]) held.dispose();
  return digest(y) === digest(onCpu.forwardSync(x));
}

const scenarios = {
  async open() {
    const layer = await makeLayer();
    const failure = await failureOf(() => layer.to('cuda'));
    const again = await failureOf(async () => Tensor.zeros([1], 'f32', 'cuda'));
    return { failure, again, unavailable: info().unavailable.cuda, onCpu: layer.forwardSync(x).shape };
  },

  run: async () => matchesCpu(await makeLayer()),

  async wide() {
    const [tokens, width] = process.argv.slice(3).map(Number);
    const input = normal(tokens, width, 2);
    const matches = [];
    for (const options of [{ rounds: 2 }, { method: 'rtn', activationBits: 8 }]) {
      const onCpu = await QLinear.quantize(normal(8, width, 1), options);
      const y = await (await onCpu.to('cuda')).forward(await input.to('cuda'), { norm: {} });
      matches.push(digest(await y.to('cpu')) === digest(onCpu.forwardSync(input, { norm: {} })));
    }
    return matches;
  },

  async shared() {
    const [tokens, width] = process.argv.slice(3, 5).map(Number);
    const input = normal(tokens, width, 2);
    const quantize = ([rows, options]) => QLinear.quantize(normal(rows, width, rows), options);
    const onCpu = await Promise.all(JSON.parse(process.argv[5]).map(quantize));
    const [there, ...layers] = await Promise.all([input, ...onCpu].map((each) => each.to('cuda')));
    const graph = Graph.capture(() => QLinear.forwardSharedSync(layers, there));
    const results = await Promise.all((await graph.replay()).map((y) => y.to('cpu')));
    const alone = await Promise.all(layers.map((layer) => layer.forwardSync(there).to('cpu')));
    return {
      errors: results.map(({ data }, index) => outputError(data, onCpu[index].forwardSync(input).data)),
      alone: results.every((y, index) => digest(y) === digest(alone[index])),
    };
  },

  async fill() {
    const onCpu = await makeLayer();
    const [layer, input] = [await onCpu.to('cuda'), await batch.to('cuda')];
    const out = Tensor.zeros([200, 700], 'f32', 'cuda');
    const held = [];
    const failure = await failureOf(async () => {
      for (;;) held.push(await onCpu.to('cuda'));
    });
    await failureOf(async () => {
      for (;;) held.push(Tensor.zeros([1024], 'f32', 'cuda'));
    });
    const call = await failureOf(() => layer.forward(input, { out }));
    const untouched = (await out.to('cpu')).data.every((value) => value === 0);
    for (const each of held) each.dispose();
    return { failure, call: call?.code, untouched, recovered: await matchesCpu(onCpu) };
  },

  // Far more than the device holds, some of it disposed of and some left to the collector.
  async churn() {
    const onCpu = await makeLayer();
    for (let round = 0; round < 60; round++) {
      await matchesCpu(onCpu);
      await onCpu.to('cuda');
      Tensor.zeros([100_000], 'f32', 'cuda');
      globalThis.gc();
      await nextTurn();
    }
    return matchesCpu(onCpu);
  },

  async workers() {
    const results = [];
    for (let round = 0; round < 3; round++) {
      const run = async (ending) => {
        const worker = new Worker(__filename, { workerData: ending });
        const exited = once(worker, 'exit');
        results.push(...(await once(worker, 'message')));
        await (ending === 'terminate' ? worker.terminate() : exited);
      };
      await Promise.all(['terminate', 'finish', 'terminate'].map(run));
    }
    return [...results, await scenarios.run()];
  },

  async exit() {
    const [layer, input] = [await (await makeLayer()).to('cuda'), await batch.to('cuda')];
    for (let call = 0; call < 4; call++) layer.forward(input);
    setImmediate(() => process.exit());
    return true;
  },
};

async function work() {
  const onCpu = await makeLayer();
  parentPort.postMessage(await matchesCpu(onCpu));
  while (workerData === 'terminate') await Promise.all([matchesCpu(onCpu), matchesCpu(onCpu)]);
}

isMainThread ? scenarios[process.argv[2]]().then((result) => console.log(JSON.stringify(result))) : work();
