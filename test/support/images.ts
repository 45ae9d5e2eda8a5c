import { Tensor } from '../../lib/index.js';

const { floor } = Math;

export function channelsLast(images) {
  const [values, [count, channels, height, width]] = [images.toFloat32Array(), images.shape];
  const pixels = height * width;
  const sourceOf = (at) =>
    (floor(at / (pixels * channels)) * channels + (at % channels)) * pixels + (floor(at / channels) % pixels);
  return Tensor.from(
    values.map((_, at) => values[sourceOf(at)]),
    [count, height, width, channels],
    images.dtype,
  );
}

/** Of images with their channels first, as docs/reference/file-format.md defines them. */
export function patchesOf(images, { kernelSize, stride, dilation, padding }) {
  const [values, [count, channels, height, width]] = [images.toFloat32Array(), images.shape];
  const [rows, columns] = [height, width].map(
    (size, axis) =>
      floor(
        (size + padding[2 * axis] + padding[2 * axis + 1] - dilation[axis] * (kernelSize[axis] - 1) - 1) / stride[axis],
      ) + 1,
  );
  const all = [];
  for (let token = 0; token < count * rows * columns; token++) {
    for (let tap = 0; tap < kernelSize[0] * kernelSize[1]; tap++) {
      const y = (floor(token / columns) % rows) * stride[0] + floor(tap / kernelSize[1]) * dilation[0] - padding[0];
      const x = (token % columns) * stride[1] + (tap % kernelSize[1]) * dilation[1] - padding[2];
      const isInside = y >= 0 && y < height && x >= 0 && x < width;
      for (let channel = 0; channel < channels; channel++)
        all.push(
          isInside ? values[((floor(token / (rows * columns)) * channels + channel) * height + y) * width + x] : 0,
        );
    }
  }
  return Tensor.from(all, [count, rows, columns, channels * kernelSize[0] * kernelSize[1]]);
}

/** Filters as the rows that meet those patches. */
export function rowsOf(filters) {
  const { data } = channelsLast(filters);
  return Tensor.from(data, [filters.shape[0], data.length / filters.shape[0]]);
}
