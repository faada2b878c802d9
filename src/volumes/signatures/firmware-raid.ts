import { wordSum } from '../../checksums.js';
import { bytes, padding, struct, text, u16, u32, u64, u8 } from '../../struct.js';
import { alignDown, SECTOR } from '../../units.js';
import type { Probe } from './probe.js';
import type { Finding, Recogniser } from './signature.js';
import { labelOf } from './text.js';

const DDF = struct('be', {
  signature: text(4),
  crc: u32,
  guid: bytes(24),
  revisionAndFlags: padding(64),
  primaryLba: u64,
});
const DDF_SIGNATURE = '\xde\x11\xde\x11';
const DDF_SECTORS_FROM_END = [1, 257];

const VIA = struct('le', { signature: u16, version: u8, array: padding(47), checksum: u8 });
const SILICON = struct('le', {
  before: padding(96),
  magic: u32,
  between: padding(178),
  diskNumber: u8,
  after: padding(39),
  checksum: u16,
});
const NVIDIA = struct('le', { vendor: text(8), words: u32, rest: padding(108) });
const HIGHPOINT = struct('le', { magic: u32 });
const ADAPTEC = struct('be', { idCode: u32, between: padding(252), signature: text(4) });
const JMICRON = struct('le', {
  signature: text(2),
  between: padding(46),
  mode: u8,
  rest: padding(79),
});

interface Vendor {
  readonly type: string;
  readonly sectorsFromEnd: readonly number[];
  owns(sector: Buffer): boolean;
}

const startsWith = (magic: string) => (sector: Buffer) =>
  sector.toString('latin1', 0, magic.length) === magic;

const VENDORS: readonly Vendor[] = [
  // The second place is that on a disk with 4096-byte sectors.
  { type: 'isw', sectorsFromEnd: [2, 16], owns: startsWith('Intel Raid ISM Cfg Sig. ') },
  { type: 'lsi_mega', sectorsFromEnd: [1], owns: startsWith('$XIDE$') },
  {
    type: 'via',
    sectorsFromEnd: [1],
    owns(sector) {
      const { signature, version, checksum } = VIA.decode(sector);
      const summed = sector.subarray(0, VIA.offsets.checksum);
      return signature === 0xaa55 && version <= 2 && wordSum(summed, 1) === checksum;
    },
  },
  {
    type: 'silicon_medley',
    sectorsFromEnd: [1],
    owns(sector) {
      const { magic, diskNumber } = SILICON.decode(sector);
      const summed = sector.subarray(0, SILICON.bytes);
      return magic === 0x2f000000 && diskNumber < 8 && wordSum(summed, 2) === 0;
    },
  },
  {
    type: 'nvidia',
    sectorsFromEnd: [2],
    owns(sector) {
      const { vendor, words } = NVIDIA.decode(sector);
      return vendor === 'NVIDIA  ' && words * 4 === NVIDIA.bytes;
    },
  },
  {
    type: 'promise_fasttrack',
    sectorsFromEnd: [16, 63, 255, 256, 399, 591, 675, 735, 911, 951, 974, 991, 3087],
    owns: startsWith('Promise Technology, Inc.'),
  },
  {
    type: 'hpt45x',
    sectorsFromEnd: [11],
    owns: (sector) => [0x5a7816f3, 0x5a7816fd].includes(HIGHPOINT.decode(sector).magic),
  },
  {
    type: 'adaptec',
    sectorsFromEnd: [1],
    owns(sector) {
      const { idCode, signature } = ADAPTEC.decode(sector);
      return idCode === 0x37fc4d1e && signature === 'DPTM';
    },
  },
  {
    type: 'jmicron',
    sectorsFromEnd: [1],
    owns(sector) {
      const { signature, mode } = JMICRON.decode(sector);
      return signature === 'JM' && mode <= 5 && wordSum(sector.subarray(0, JMICRON.bytes), 2) <= 1;
    },
  },
];

/** One read serves all the places that are this near to the end. */
const TAIL_SECTORS = 16;

function ddfIn(sector: Buffer, probe: Probe): Finding | undefined {
  const { signature, guid, primaryLba } = DDF.decode(sector);
  if (signature !== DDF_SIGNATURE) return undefined;
  if (primaryLba > 0 && !probe.has(DDF_SIGNATURE, primaryLba * SECTOR)) return undefined;
  return { type: 'ddf_raid_member', uuid: labelOf(guid) };
}

/** A controller or a BIOS keeps its metadata near the end of a whole disk. */
export const firmwareRaid: Recogniser = (probe) => {
  if (!probe.isWholeDisk) return undefined;
  const end = alignDown(probe.size, SECTOR);
  const tail = probe.bytes(end - TAIL_SECTORS * SECTOR, TAIL_SECTORS * SECTOR);
  const fromEnd = (count: number): Buffer =>
    count <= TAIL_SECTORS
      ? tail.subarray(-count * SECTOR)
      : probe.bytes(end - count * SECTOR, SECTOR);
  for (const count of DDF_SECTORS_FROM_END) {
    const found = ddfIn(fromEnd(count), probe);
    if (found) return found;
  }
  const vendor = VENDORS.find((candidate) =>
    candidate.sectorsFromEnd.some((count) => candidate.owns(fromEnd(count))),
  );
  return vendor && { type: `${vendor.type}_raid_member` };
};
