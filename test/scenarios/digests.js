// Prints digests of each kind of kernel's results.
const { info, Tensor } = require('../../dist/index.js');
const { digest, makeLayer, x } = require('./layer.js');

(async () => {
  const digests = [];
  for (const options of [{}, { activationBits: 16 }, { rotation: 'haar' }, { method: 'rtn', groupSize: 64 }]) {
    const layer = await makeLayer(options);
    const one = Tensor.from(x.data.subarray(0, layer.inFeatures));
    digests.push(...[layer.dequantize(), await layer.forward(x), layer.forwardSync(one)].map(digest));
  }
  console.log(JSON.stringify({ threads: info().threads, digests }));
})();
