import { QLinear, Tensor } from '../../lib/index.js';
import { expectSameBits, normal } from '../support/tensors.js';

// Large enough that up to three threads each read two streams, with a ragged panel left over.
const [ROWS, WIDTH, PART] = [3090, 4100, 1030];
const weight = normal([ROWS, WIDTH]);

test.each([[{}], [{ groupSize: 64, symmetric: false }]])(
  'a few tokens on a large layer with %j give the bits of its parts',
  async (options) => {
    const quantize = (rows) => QLinear.quantize(rows, { method: 'rtn', ...options });
    const whole = await quantize(weight);
    for (let first = 0; first < ROWS; first += PART) {
      const part = await quantize(
        Tensor.from(weight.data.subarray(first * WIDTH, (first + PART) * WIDTH), [PART, WIDTH]),
      );
      for (const tokens of [1, 2]) {
        const x = normal([tokens, WIDTH], 2);
        const own = whole.forwardSync(x).data.filter((_, at) => at % ROWS >= first && at % ROWS < first + PART);
        expectSameBits(Tensor.from(own, [tokens, PART]), part.forwardSync(x));
      }
    }
  },
);
