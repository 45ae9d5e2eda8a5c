// Exits while calls are running and queued.
const { makeLayer, x } = require('./layer.js');

makeLayer().then((layer) => {
  for (let call = 0; call < 50; call++) layer.forward(x);
  console.log('"exiting"');
  setTimeout(() => process.exit(0), 2);
});
