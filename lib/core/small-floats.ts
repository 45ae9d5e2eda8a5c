/** Conversions between f32 and the 16- and 8-bit floats. Rounding is to nearest, ties to even. */

export type SmallFloat = 'f16' | 'bf16' | 'e4m3' | 'e5m2';

const LAYOUTS = {
  f16: { exponentBits: 5, fractionBits: 10 },
  bf16: { exponentBits: 8, fractionBits: 7 },
  e4m3: { exponentBits: 4, fractionBits: 3 },
  e5m2: { exponentBits: 5, fractionBits: 2 },
} as const;

function valueOfCode(format: SmallFloat, code: number): number {
  const { exponentBits, fractionBits } = LAYOUTS[format];
  const topExponent = 2 ** exponentBits - 1;
  const exponent = (code >> fractionBits) & topExponent;
  const fraction = (code % 2 ** fractionBits) / 2 ** fractionBits;
  const sign = code >> (exponentBits + fractionBits) ? -1 : 1;
  if (exponent === topExponent) {
    if (format !== 'e4m3') return fraction === 0 ? sign * Number.POSITIVE_INFINITY : Number.NaN;
    // E4M3 gives up infinity, and all but one NaN, for more range.
    if (fraction === 7 / 8) return Number.NaN;
  }
  const bias = topExponent >> 1;
  return sign * (exponent === 0 ? fraction * 2 ** (1 - bias) : (1 + fraction) * 2 ** (exponent - bias));
}

const tables = new Map<SmallFloat, Float32Array>();

/** Writes the values of `codes` to `values`, and returns it. */
export function widen(format: SmallFloat, codes: Uint8Array | Uint16Array, values: Float32Array): Float32Array {
  let table = tables.get(format);
  if (table === undefined) {
    table = Float32Array.from({ length: 256 ** codes.BYTES_PER_ELEMENT }, (_, code) => valueOfCode(format, code));
    tables.set(format, table);
  }
  for (let index = 0; index < codes.length; index++) values[index] = table[codes[index] as number] as number;
  return values;
}

function shiftRounding(bits: number, shift: number): number {
  return (bits + (1 << (shift - 1)) - 1 + ((bits >>> shift) & 1)) >>> shift;
}

function f16Magnitude(magnitude: number): number {
  const exponent = magnitude >>> 23;
  if (exponent < 102) return 0;
  if (exponent < 113) return shiftRounding((magnitude & 0x7fffff) | 0x800000, 126 - exponent);
  return Math.min(shiftRounding(magnitude - (112 << 23), 13), 0x7c00);
}

/** Writes the codes of `values` to `codes`, and returns it. */
export function narrow(format: 'f16' | 'bf16', values: Float32Array, codes: Uint16Array): Uint16Array {
  const words = new Uint32Array(values.buffer, values.byteOffset, values.length);
  for (let index = 0; index < words.length; index++) {
    const word = words[index] as number;
    const magnitude = word & 0x7fffffff;
    const rounded = format === 'f16' ? f16Magnitude(magnitude) : shiftRounding(magnitude, 16);
    codes[index] = ((word >>> 16) & 0x8000) | (magnitude > 0x7f800000 ? 0x7fff : rounded);
  }
  return codes;
}
