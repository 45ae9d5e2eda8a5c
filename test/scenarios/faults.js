// Loaded before a command, with node -r. It saves every state as if the job were slow, and at the write that
// DQ_TEST_FAULT names, such as "kill 12" or "full 3", it kills the process or has the disk be full from then on.
const { writeSync } = require('node:fs');
const promises = require('node:fs/promises');

const [fault, at] = (process.env.DQ_TEST_FAULT ?? '').split(' ');
const { now } = performance;
performance.now = () => 1e6 * now.call(performance);

let writes = 0;
function interfere(syscall) {
  if (++writes < Number(at)) return;
  if (fault === 'kill') process.kill(process.pid, 'SIGKILL');
  if (fault === 'full')
    throw Object.assign(new Error(`ENOSPC: no space left on device, ${syscall}`), { code: 'ENOSPC', syscall });
}

function before(owner, name) {
  const original = owner[name];
  owner[name] = async function (...args) {
    interfere(name);
    return original.apply(this, args);
  };
}

const { open } = promises;
promises.open = async (...args) => {
  const file = await open(...args);
  for (const name of ['write', 'sync']) before(file, name);
  return file;
};
for (const name of ['mkdir', 'rename']) before(promises, name);
process.on('exit', () => fault === '' && writeSync(2, `\nwrites ${writes}`));
