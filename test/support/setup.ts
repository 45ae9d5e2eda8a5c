import fc from 'fast-check';

fc.configureGlobal({ seed: 20261221 });

// Node 20 adds these to its main realm only.
for (const name of ['dispose', 'asyncDispose']) {
  if (!(name in Symbol)) Object.defineProperty(Symbol, name, { value: Symbol.for(`nodejs.${name}`) });
}
