/** jest.config.js sets the test device up as one GPU of each generation, if it has been built. */
export const GENERATIONS = process.env.DQ_TEST_DEVICE?.split(',') ?? [];
export const GPUS = GENERATIONS.map((_, ordinal) => (ordinal === 0 ? 'cuda' : `cuda:${ordinal}`));
export const describeOnGpus = GPUS.length > 0 ? describe : describe.skip;

export const gpuOf = (generation) => GPUS[GENERATIONS.indexOf(generation)];
