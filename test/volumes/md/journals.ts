// A RAID 5 with a write journal. The kernel's own journals are read in kernel-cases.ts.
import { crc32c, inverted } from '../../../src/checksums.js';
import { KiB } from '../../../src/units.js';
import { CHUNK, CONTENT, JOURNAL, membersOf, OVERHEAD, seal } from './build.js';

const UUID = Buffer.alloc(16, 'journal');
const RING_BLOCKS = 16;
const sumOf = (block) => inverted(crc32c(Buffer.concat([UUID, block.subarray(0, 4 * KiB)])));

export function sealIndex(block) {
  block.writeUInt32LE(sumOf(block.fill(0, 4, 8)), 4);
}

/** Each record is a list of payloads: their type, their offset, and their block. */
function ringOf(records, tail) {
  const ring = Buffer.alloc(RING_BLOCKS * CHUNK);
  let next = tail;
  const take = () => (next++ % RING_BLOCKS) * CHUNK;
  for (const [sequence, payloads] of records.entries()) {
    const position = take();
    const index = ring.subarray(position);
    let at = 32;
    for (const [type, offset, block] of payloads) {
      index.writeUInt16LE(['data', 'parity', 'flush'].indexOf(type), at);
      index.writeUInt32LE(8, at + 4);
      index.writeUInt32LE(offset / 512, at + 8);
      if (block) index.writeUInt32LE(sumOf(block), at + 16);
      block?.copy(ring, take());
      at += block ? 20 : 16;
    }
    const header = [0x6433c509, 0, 1, at, 70 + sequence, 0, position / 512];
    header.forEach((value, word) => index.writeUInt32LE(value, 4 * word));
    sealIndex(index);
  }
  return ring;
}

/**
 * Chunk 0 was logged with its parity, and the power failed when it had reached its member and the
 * parity had not. Chunk 3 is only in the journal. Chunk 4 was logged, flushed and then discarded.
 */
export function journaledMembers(tail = 0) {
  const chunk = (index) => CONTENT.subarray(index * CHUNK, (index + 1) * CHUNK);
  const [first, second, third] = ['first', 'second', 'third'].map((text) =>
    Buffer.alloc(CHUNK, text),
  );
  const parity = (a, b) => a.map((byte, at) => byte ^ b[at]);
  const records = [
    [
      ['data', 0, first],
      ['parity', 0, parity(first, chunk(1))],
    ],
    [
      ['data', 4 * CHUNK, third],
      ['parity', 2 * CHUNK, parity(third, chunk(5))],
      ['flush', 2 * CHUNK],
    ],
    [['data', 3 * CHUNK, second]],
  ];
  const each = [{}, {}, {}, { data: ringOf(records, tail) }];
  const images = membersOf({
    level: 5,
    slots: 3,
    features: 512,
    roles: [0, 1, 2, JOURNAL],
    uuid: UUID,
    each,
  });
  first.copy(images[0], OVERHEAD);
  images[3].writeUInt32LE((tail * CHUNK) / 512, 4 * KiB + 152);
  seal(images[3]);
  const content = Buffer.concat([first, chunk(1), chunk(2), second, CONTENT.subarray(4 * CHUNK)]);
  return { images, content };
}
