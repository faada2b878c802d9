/** Arithmetic on bytes in GF(2^8), as RAID 6 does it. To add is to XOR. */

/** x^8 + x^4 + x^3 + x^2 + 1 */
const POLYNOMIAL = 0x11d;
/** The powers of 2 repeat after this many. */
const ORDER = 255;

const POWERS = new Uint8Array(ORDER);
const LOGARITHMS = new Uint8Array(ORDER + 1);
for (let exponent = 0, value = 1; exponent < ORDER; exponent++) {
  POWERS[exponent] = value;
  LOGARITHMS[value] = exponent;
  value = value & 0x80 ? (value << 1) ^ POLYNOMIAL : value << 1;
}

export const powerOfTwo = (exponent: number): number => POWERS[exponent % ORDER] as number;
const logarithm = (value: number): number => LOGARITHMS[value] as number;

function multiply(a: number, b: number): number {
  return a && b && powerOfTwo(logarithm(a) + logarithm(b));
}

/** `b` is not 0. */
export function divide(a: number, b: number): number {
  return a && powerOfTwo(ORDER + logarithm(a) - logarithm(b));
}

const products: Uint8Array[] = [];

/** Adds `factor` times each byte of `term` to `sum`, for a number of 32-bit words. */
export function addMultiple(
  sum: Int32Array,
  term: Int32Array,
  factor: number,
  words: number,
): void {
  if (factor === 1) {
    for (let at = 0; at < words; at++) sum[at] = (sum[at] as number) ^ (term[at] as number);
    return;
  }
  const times = (products[factor] ??= Uint8Array.from({ length: ORDER + 1 }, (_, byte) =>
    multiply(byte, factor),
  ));
  for (let at = 0; at < words; at++) {
    const word = term[at] as number;
    sum[at] =
      (sum[at] as number) ^
      (times[word & 0xff] as number) ^
      ((times[(word >>> 8) & 0xff] as number) << 8) ^
      ((times[(word >>> 16) & 0xff] as number) << 16) ^
      ((times[word >>> 24] as number) << 24);
  }
}
