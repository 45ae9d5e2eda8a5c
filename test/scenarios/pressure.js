// Forgets layers without ever calling the collector, which must notice their memory by itself.
// Their codes come from one description, so the JavaScript heap gives it no other reason to run.
const { Tensor } = require('../../dist/index.js');
const { PackedLayer } = require('../../dist/layers/packed-layer.js');
const { configureQuantizer } = require('../../dist/methods/index.js');

(async () => {
  const description = await configureQuantizer({ method: 'rtn', weightBits: 8 }).quantize(
    Tensor.zeros([4096, 4096], 'f16'),
  );
  for (let round = 0; round < 100; round++) await PackedLayer.pack(description);
  console.log(process.resourceUsage().maxRSS * 1024);
})();
