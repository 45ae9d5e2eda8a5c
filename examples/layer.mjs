import { loadLayers, QLinear, saveLayers, Tensor } from 'dq-kernels';

const random = (length) => Float32Array.from({ length }, () => Math.random() - 0.5);
const weight = Tensor.from(random(1024 * 768), [1024, 768]); // [outFeatures, inFeatures]

const layer = await QLinear.quantize(weight, { method: 'orbitquant', weightBits: 4, activationBits: 4 });
await saveLayers('model.safetensors', { 'blocks.0.fc1': layer });

const layers = await loadLayers('model.safetensors');
const x = Tensor.from(random(16 * 768), [16, 768]);
const y = await layers['blocks.0.fc1'].forward(x, { activation: 'gelu' }); // off the event loop
console.log(y.shape, layer.bitsPerWeight.toFixed(2)); // [ 16, 1024 ] 4.06
