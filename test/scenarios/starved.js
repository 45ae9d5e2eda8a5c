// Under a cap on memory, asks for more than that in several ways. Prints each code, and whether a layer still works.
const { Calibration, loadLayers, QLinear, Tensor } = require('../../dist/index.js');
const { digest, makeLayer, x } = require('./layer.js');

(async () => {
  const layer = await makeLayer();
  const before = digest(await layer.forward(x));
  const tall = await QLinear.quantize(Tensor.zeros([2 ** 18, 1]), { method: 'rtn' });
  const wide = await QLinear.quantize(Tensor.zeros([1, 1]));
  const attempts = [
    async () => Tensor.zeros([2 ** 29]),
    () => tall.forward(Tensor.zeros([2 ** 11, 1])),
    // Each token is padded to 64 channels, in native memory.
    () => wide.forward(Tensor.zeros([2 ** 24, 1], 'f16')),
    () => QLinear.quantize(Tensor.zeros([1, 2 ** 14]), { rotation: 'haar' }),
    () => new Calibration(2 ** 14).add(Tensor.zeros([1, 2 ** 14])),
    ...process.argv.slice(2).map((path) => () => loadLayers(path)),
  ];
  const codes = [];
  for (const attempt of attempts)
    codes.push(
      await attempt().then(
        () => 'no error',
        (error) => error.code ?? String(error),
      ),
    );
  console.log(JSON.stringify({ codes, works: digest(await layer.forward(x)) === before }));
})();
