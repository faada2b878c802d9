// Signatures that no Debian tool makes in a file, with only the fields that identify them.
import { crc32 } from 'node:zlib';
import { KiB, MiB } from '../../../src/units.js';
import { patchFile } from '../../support/files.js';
import { blankDisk } from '../tables.js';

const SIZE = 64 * MiB;
const ID = 'sixteen byte id!';
const number = (method, length) => (value) => {
  const bytes = Buffer.alloc(length);
  bytes[method](value, 0, length);
  return bytes;
};
const [le16, le32] = [2, 4].map((length) => number('writeUIntLE', length));
const [be16, be32] = [2, 4].map((length) => number('writeUIntBE', length));
const wide = (text) => Buffer.from(text, 'utf16le');

/** Writes strings and buffers at their offsets from `start`. */
export function put(path, start, fields) {
  for (const [offset, value] of Object.entries(fields))
    patchFile(path, start + Number(offset), Buffer.from(value, 'latin1'));
  return path;
}

export function writeLvmLabel(path, start = 0, sector = 1) {
  const label = Buffer.alloc(512);
  label.write('LABELONE');
  label[8] = sector;
  label[20] = 32;
  label.write('LVM2 001Vynv4kAPH8xQERHSBb8VJ3SvFFPB5O1U', 24);
  label.writeUInt32LE(~crc32(label.subarray(20), ~0xf597a6cf >>> 0) >>> 0, 16);
  patchFile(path, start + sector * 512, label);
  return path;
}

function zfsPair(name, value) {
  const padded = (text) =>
    Buffer.concat([
      be32(text.length),
      Buffer.from(text.padEnd(Math.ceil(text.length / 4) * 4, '\0')),
    ]);
  const isText = typeof value === 'string';
  const data = isText ? [padded(value)] : [be32(0), be32(value)];
  const rest = Buffer.concat([be32(0), padded(name), be32(isText ? 9 : 8), be32(1), ...data]);
  return Buffer.concat([be32(rest.length + 4), rest]);
}

export function writeZfsLabel(path, start) {
  const pairs = { version: 5000, name: 'tank', state: 0, txg: 4, pool_guid: 1234, guid: 99 };
  const list = Object.entries(pairs).map(([name, value]) => zfsPair(name, value));
  put(path, start + 16 * KiB, { 0: '\x01\x01', 8: be32(1), 12: Buffer.concat(list) });
  for (let slot = 0; slot < 4; slot++) put(path, start + (128 + slot) * KiB, { 0: le32(0xbab10c) });
  return path;
}

function apfs(path) {
  const block = Buffer.alloc(4096);
  block[24] = 1;
  block.write('NXSB\0\x10', 32);
  block.write(ID, 72);
  const modulus = 0xffffffff;
  let [low, high] = [0, 0];
  for (let at = 8; at < block.length; at += 4) {
    low = (low + block.readUInt32LE(at)) % modulus;
    high = (high + low) % modulus;
  }
  const first = modulus - ((low + high) % modulus);
  block.writeUInt32LE(first, 0);
  block.writeUInt32LE(modulus - ((low + first) % modulus), 4);
  return put(path, 0, { 0: block });
}

function hfsPlus(path, start) {
  put(path, start + KiB, {
    0: 'H+\0\x04',
    40: be32(4096),
    104: 'eight id',
    288: be32(4),
    292: be32(8),
  });
  put(path, start + 16 * KiB, { 20: be32(1), 24: be32(1), 32: be16(4096) });
  return put(path, start + 20 * KiB, {
    8: '\xff\x01\0\x01',
    16: be32(1),
    20: be16(3),
    22: wide('Mác').swap16(),
  });
}

const bitLockerMetadata = (path) =>
  put(path, MiB, {
    0: '-FVE-FS-',
    10: le16(2),
    64: le32(64),
    80: ID,
    112: '\x10\0\x07\0\x02\0\x01\0',
    120: wide('PC C'),
  });
const fatParameters = {
  11: '\0\x02\x08\x01\0\x02\0\x02\0\x10\xf8\x02',
  510: '\x55\xaa',
  512: '\xf8',
};
const fromEnd = (sectors, fields) => (path) => put(path, SIZE - sectors * 512, fields);

export const CRAFTED = [
  ['LVM2_member', (path) => writeLvmLabel(path)],
  ['LVM2_member', (path) => writeLvmLabel(path, 0, 3)],
  [
    'BitLocker',
    (path) => put(bitLockerMetadata(path), 0, { 0: '\xeb\x58\x90-FVE-FS-', 176: le32(MiB) }),
  ],
  [
    'BitLocker',
    (path) =>
      put(bitLockerMetadata(path), 0, {
        0: '\xeb\x58\x90MSWIN4.1',
        ...fatParameters,
        440: le32(MiB),
      }),
  ],
  ['BitLocker', (path) => put(path, 0, { 0: '\xeb\x52\x90-FVE-FS-' })],
  ['vfat', (path) => put(path, 0, { 0: '\xeb\x58\x90MSWIN4.1', ...fatParameters })],
  ['ReFS', (path) => put(path, 3, { 0: 'ReFS' })],
  ['apfs', apfs],
  ['hfsplus', (path) => hfsPlus(path, 0)],
  [
    'hfsplus',
    (path) => put(hfsPlus(path, 64 * KiB), KiB, { 0: 'BD', 20: be32(4096), 124: 'H+\0\x10' }),
  ],
  ['hfs', (path) => put(path, KiB, { 0: 'BD', 20: be32(512), 36: '\x03Old' })],
  ['zfs_member', (path) => writeZfsLabel(path, 0)],
  ['VMFS', (path) => put(path, 2 * MiB, { 0: le32(0x2fabf15e), 9: ID, 29: 'datastore1' })],
  [
    'VMFS_volume_member',
    (path) => put(path, MiB, { 0: le32(0xc001d00d), 532: '49edf842-dcb35d37-b383-0021280083cf' }),
  ],
  [
    'jfs',
    (path) =>
      put(path, 32 * KiB, {
        0: 'JFS1',
        16: '\0\x10\0\0\x0c\0\x03\0\0\x02\0\0\x09',
        136: `${ID}one`,
      }),
  ],
  [
    'reiserfs',
    (path) =>
      put(path, 64 * KiB, { 12: le32(18), 44: le16(4096), 52: 'ReIsEr2Fs', 84: `${ID}one` }),
  ],
  [
    'swsuspend',
    (path) => put(path, KiB, { 0: le32(1), 4: le32(99), 12: `${ID}one`, 3062: 'S1SUSPEND' }),
  ],
  ['isw_raid_member', fromEnd(2, { 0: 'Intel Raid ISM Cfg Sig. 1.1.00' })],
  ['lsi_mega_raid_member', fromEnd(1, { 0: '$XIDE$' })],
  ['via_raid_member', fromEnd(1, { 0: '\x55\xaa', 50: '\xff' })],
  ['silicon_medley_raid_member', fromEnd(1, { 96: le32(0x2f000000), 318: le16(0xd100) })],
  ['nvidia_raid_member', fromEnd(2, { 0: 'NVIDIA  \x1e', 12: le32(0x9696684b) })],
  ['promise_fasttrack_raid_member', fromEnd(63, { 0: 'Promise Technology, Inc.' })],
  ['hpt45x_raid_member', fromEnd(11, { 0: le32(0x5a7816f3) })],
  ['adaptec_raid_member', fromEnd(1, { 0: be32(0x37fc4d1e), 256: 'DPTM' })],
  ['jmicron_raid_member', fromEnd(1, { 0: 'JM', 4: le16(0x10000 - 0x4d4a) })],
  ['ddf_raid_member', fromEnd(1, { 0: be32(0xde11de11), 8: 'Linux-MD' })],
].map(([type, write]) => [type, () => write(blankDisk(SIZE))]);
