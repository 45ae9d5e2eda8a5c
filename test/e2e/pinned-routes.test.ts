/** routes-v1.json is what test/scenarios/routes.js printed for the first release. */
import { readFileSync } from 'node:fs';
import { fixture } from '../support/files.js';
import { scenario } from '../support/processes.js';

test('each of the ten routes to a quantized model gives the tensors that the first release gave', async () => {
  // Instruction sets round differently, and every machine has this one.
  const digests = await scenario('routes', [], { env: { DQ_ISA: 'portable' } });
  expect(Object.keys(digests)).toHaveLength(10);
  expect(digests).toEqual(JSON.parse(readFileSync(fixture('routes-v1.json'), 'utf8')));
});
