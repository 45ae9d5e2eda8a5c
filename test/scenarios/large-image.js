// The memory that a convolution takes beyond its input and output, in MiB.
const { QConv2d, Tensor } = require('../../dist/index.js');

QConv2d.quantize(Tensor.zeros([16, 64, 3, 3]), { method: 'rtn', activationBits: 16, padding: 1 }).then((layer) => {
  const [x, out] = [64, 16].map((channels) => Tensor.zeros([1, 768, 768, channels]));
  for (const { data } of [x, out]) data.fill(1);
  const before = process.resourceUsage().maxRSS;
  layer.forwardSync(x, { out, channelsLast: true });
  console.log((process.resourceUsage().maxRSS - before) / 1024);
});
