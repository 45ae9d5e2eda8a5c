import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadLayers } from '../../lib/index.js';
import { BINDING } from '../../scripts/build/library-paths.js';
import { describeWithLibrary, saveEveryFormat } from '../support/bindings.js';
import { temporaryFolders } from '../support/files.js';
import { GPUS } from '../support/gpus.js';
import { start } from '../support/processes.js';
import { bytes, normal } from '../support/tensors.js';

const newFolder = temporaryFolders();

describeWithLibrary('the Python binding', () => {
  test("passes test/python, with Node's results to compare with", async () => {
    const folder = newFolder();
    const checkpoint = join(folder, 'all.safetensors');
    await saveEveryFormat(checkpoint);
    const hex = (tensor) => bytes(tensor.data).toString('hex');
    const calls = Object.entries(await loadLayers(checkpoint)).flatMap(([name, layer]) =>
      [
        ['f32', [1], 'none'],
        ['f32', [3, 7], 'gelu'],
        ['f16', [9], 'silu'],
      ].map(([dtype, leading, activation]) => {
        const x = normal([...leading, layer.inFeatures], 1, dtype);
        return { name, dtype, shape: x.shape, activation, x: hex(x), y: hex(layer.forwardSync(x, { activation })) };
      }),
    );
    writeFileSync(join(folder, 'calls.json'), JSON.stringify(calls));
    const { status, stdout } = await start('python3', ['-m', 'pytest', '-v', '-p', 'no:cacheprovider', 'test/python'], {
      env: { PYTHONPATH: BINDING, DQ_TEST_FOLDER: folder, DQ_TEST_DEVICE_POOLS: '0' },
    });
    expect({ status, stdout }).toEqual({ status: 0, stdout: expect.stringMatching(/\d+ passed/) });
    expect(/Gpu.* PASSED/.test(stdout)).toBe(GPUS.length > 0);
  });
});
