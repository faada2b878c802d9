import { expect, test } from 'vitest';
import { TableCache, Tables } from '../../../src/disk/table-cache.js';
import { SectorBitmaps } from '../../../src/formats/shared/sector-bitmap.js';
import { Random } from '../../support/random.js';

function bitmapsIn(bytes, order) {
  const store = {
    path: 'memory',
    readUpTo: (buffer, start, length, offset) => bytes.copy(buffer, start, offset, offset + length),
    write: (buffer, start, length, offset) => buffer.copy(bytes, offset, start, start + length),
  };
  return new SectorBitmaps(new Tables(store, new TableCache(), 16), order);
}

test.each([
  ['lsb-first', [0xf8, 0xff, 0x03]],
  ['msb-first', [0x1f, 0xff, 0xc0]],
])('%s bits lie where that order puts them', (order, expected) => {
  const bytes = Buffer.alloc(3);
  bitmapsIn(bytes, order).fill(0, 3, 15, true);
  expect([...bytes]).toEqual(expected);
});

test.each(['lsb-first', 'msb-first'])('%s runs agree with a plain list of bits', (order) => {
  const random = new Random(order);
  const bits = new Array(400).fill(false);
  const bitmaps = bitmapsIn(Buffer.alloc(2 + bits.length / 8), order);
  const range = () => {
    const first = random.below(bits.length);
    return [first, 1 + random.below(bits.length - first)];
  };
  for (let round = 0; round < 1000; round++) {
    const [first, count] = range();
    const set = random.chance(0.5);
    bitmaps.fill(2, first, count, set);
    bits.fill(set, first, first + count);
    const [from, most] = range();
    const change = bits.slice(from, from + most).indexOf(!bits[from]);
    expect(bitmaps.run(2, from, most)).toEqual({
      set: bits[from],
      count: change < 0 ? most : change,
    });
  }
});
