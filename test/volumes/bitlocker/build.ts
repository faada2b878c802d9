// No program for Linux makes BitLocker volumes. These follow the ones that Windows 10 makes, and
// use none of the product's layouts. cryptsetup judges them in `keys.test.ts` and the kernel cases.
import { createCipheriv, createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { stretchKey } from '../../../src/crypto/key-stretching.js';
import { guidBytes } from '../../../src/guid.js';
import { KiB } from '../../../src/units.js';
import { Random } from '../../support/random.js';
import { encryptSector, METHODS } from './ciphers.js';

export const PASSWORD = 'open sesame';
/** cryptsetup 2.6 cannot open a volume with such a password. */
export const WIDE_PASSWORD = '£ 𝄞';
export const RECOVERY = '000011-720885-123453-000000-654313-111111-360360-022022';
export const RECOVERY_ID = '0A1B2C3D-0000-4000-8000-0000000000AB';
export const STARTUP_ID = '57A27000-0000-4000-8000-0000000000CD';
const OTHER_ID = '01234567-0000-4000-8000-0000000000EF';
const VOLUME_ID = 'b17b17b1-0000-4000-8000-000000000001';
const ORDINARY = '4967d63b-2e29-4ad8-8399-f6a339e3d001';
const ENCRYPT_ON_WRITE = '92a84d3b-dd80-4d0e-9e4e-b1e3284eaed8';
export const BLOCK_BYTES = 64 * KiB;
export const MOVED_BYTES = 8 * KiB;

const fixed = (name, length) => new Random(name, 0).bytes(length);
const MASTER_KEY = fixed('master key', 32);
export const dataKeyOf = (method) => fixed(method, METHODS[method].keyBytes);

export function le(bytes, ...values) {
  const buffer = Buffer.alloc(8 * values.length);
  values.forEach((value, index) => buffer.writeBigUInt64LE(BigInt(value), index * bytes));
  return buffer.subarray(0, bytes * values.length);
}

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part, 'latin1')));
const zeros = (length) => Buffer.alloc(length);
const wide = (text) => Buffer.from(text, 'utf16le');
const sha256 = (data) => createHash('sha256').update(data).digest();

function entry(role, type, ...parts) {
  const value = join(...parts);
  return join(le(2, 8 + value.length, role, type, 1), value);
}

const openKey = (method, key) => entry(0, 1, le(4, method), key);

function wrapped(role, wrappingKey, method, key) {
  const nonce = sha256(key).subarray(0, 12);
  const cipher = createCipheriv('aes-256-ccm', wrappingKey, nonce, { authTagLength: 16 });
  const secret = join(cipher.update(openKey(method, key)), cipher.final());
  return entry(role, 5, nonce, cipher.getAuthTag(), secret);
}

const protector = (id, kind, ...parts) =>
  entry(2, 8, guidBytes(id), zeros(10), le(2, kind), ...parts);
const masterKeyUnder = (key) => wrapped(0, key, 0x2003, MASTER_KEY);
const stretched = new Map();

function stretchedProtector(id, kind, digest) {
  const salt = fixed(id, 16);
  if (!stretched.has(id)) stretched.set(id, stretchKey(digest, salt));
  return protector(id, kind, entry(0, 3, le(4, 0x1000), salt), masterKeyUnder(stretched.get(id)));
}

const recoveryDigest = () => sha256(le(2, ...RECOVERY.split('-').map((group) => group / 11)));
const [CLEAR_KEY, STARTUP_KEY] = [fixed('clear key', 32), fixed('startup key', 32)];

const PROTECTORS = {
  clear: () => protector(OTHER_ID, 0, openKey(0x2000, CLEAR_KEY), masterKeyUnder(CLEAR_KEY)),
  tpm: () => protector(OTHER_ID, 0x100, entry(0, 6, fixed('sealed', 200))),
  startup: () => protector(STARTUP_ID, 0x200, masterKeyUnder(STARTUP_KEY)),
  recovery: () => stretchedProtector(RECOVERY_ID, 0x800, recoveryDigest()),
  /** A recovery password that nobody has. */
  lost: () =>
    protector(OTHER_ID, 0x800, entry(0, 3, le(4, 0x1000), zeros(16)), masterKeyUnder(CLEAR_KEY)),
  password: () => stretchedProtector(OTHER_ID, 0x2000, sha256(sha256(wide(PASSWORD)))),
  widePassword: () => stretchedProtector(VOLUME_ID, 0x2000, sha256(sha256(wide(WIDE_PASSWORD)))),
};

function dataset(id, method, ...entries) {
  const list = join(...entries);
  const size = 48 + list.length;
  return join(le(4, size, 1, 48, size), guidBytes(id), le(4, 9, method), zeros(8), list);
}

/** The `.bek` file of the protector `startup`. */
export const KEY_FILE = dataset(
  STARTUP_ID,
  0,
  entry(
    6,
    9,
    guidBytes(STARTUP_ID),
    zeros(8),
    entry(0, 2, wide('ExternalKey\0')),
    openKey(0x2002, STARTUP_KEY),
  ),
);

/** Makes the checksum of the block at `offset` right, and with `seal` its encrypted hash too. */
export function mendBlock(bytes, offset, { seal = true } = {}) {
  const block = bytes.subarray(offset, offset + BLOCK_BYTES);
  const checked = block.subarray(0, block.readUInt16LE(8) * 16);
  const hash = seal ? wrapped(0, MASTER_KEY, 0x2005, sha256(checked)) : '';
  const validation = join(le(2, BLOCK_BYTES - checked.length, 2), le(4, crc32(checked)), hash);
  validation.copy(block, checked.length);
}

function blockOf(volume) {
  const { method, sectorBytes, movedOffset, movedBytes } = volume;
  const { number } = METHODS[method];
  const metadata = dataset(
    VOLUME_ID,
    number,
    entry(7, 2, wide('PC C: 1/2/2026\0')),
    ...volume.protectors.map((kind) => PROTECTORS[kind]()),
    wrapped(3, MASTER_KEY, number, dataKeyOf(method)),
    entry(15, 15, le(8, movedOffset, movedBytes)),
  );
  const block = Buffer.concat(
    [
      join('-FVE-FS-', le(2, Math.ceil((64 + metadata.length) / 16), 2, ...volume.states)),
      join(le(8, volume.encryptedBytes), le(4, volume.logBytes, movedBytes / sectorBytes)),
      join(le(8, ...volume.blockOffsets, movedOffset), metadata),
    ],
    BLOCK_BYTES,
  );
  mendBlock(block, 0);
  return block;
}

function bootSectorOf({ toGo, sectorBytes, blockOffsets, map }) {
  const sector = zeros(sectorBytes).fill('x', 480, 507);
  join('\xeb\x58\x90', toGo ? 'MSWIN4.1' : '-FVE-FS-', le(2, sectorBytes), '\x08').copy(sector);
  // To Go starts as a FAT filesystem.
  if (toGo) sector.write('\x01\0\x02\0\x02\0\x02\xf8\x02', 14, 'latin1');
  const scheme = guidBytes(map ? ENCRYPT_ON_WRITE : ORDINARY);
  join(scheme, le(8, ...blockOffsets, ...(map?.offsets ?? []))).copy(sector, toGo ? 424 : 160);
  sector.writeUInt16BE(0x55aa, 510);
  return sector;
}

/**
 * A volume that holds `content`. The result has its `bytes`, and as `content` what it should read
 * as: with zeros in the `reserved` ranges. `map` is from `encryptOnWriteMap`.
 */
export function bitLockerVolume(options = {}) {
  const content = Buffer.from(options.content ?? fixed('content', 512 * KiB));
  const volume = {
    ...{ method: 'xts-128', sectorBytes: 512, protectors: ['startup'], states: [4, 4] },
    ...{ encryptedBytes: content.length, logBytes: 0, movedBytes: MOVED_BYTES },
    // As in Windows, the moved sectors follow the first block.
    ...{ blockOffsets: [64 * KiB, 192 * KiB, 320 * KiB], movedOffset: 128 * KiB },
    ...options,
  };
  const { method, sectorBytes, movedOffset, movedBytes, map } = volume;
  const block = blockOf(volume);
  const own = [...volume.blockOffsets.map((offset) => [offset, block]), ...(map?.pieces ?? [])];
  const reserved = [
    { offset: movedOffset, length: movedBytes },
    ...own.map(([offset, { length }]) => ({ offset, length })),
  ];
  for (const { offset, length } of reserved) content.fill(0, offset, offset + length);
  const bytes = Buffer.from(content);
  content.copy(bytes, movedOffset, 0, movedBytes);
  const key = dataKeyOf(method);
  for (let at = 0; at < bytes.length; at += sectorBytes) {
    if (map ? map.isEncrypted(at) : at < volume.encryptedBytes)
      bytes.set(encryptSector(method, key, bytes.subarray(at, at + sectorBytes), at), at);
  }
  for (const [offset, piece] of own) piece.copy(bytes, offset);
  bootSectorOf(volume).copy(bytes.fill(0, 0, movedBytes));
  return { ...volume, bytes, content, reserved };
}

export const CHUNK_BYTES = 16 * KiB;
const [LOG_BYTES, LOG_ENTRY_BYTES] = [4096, 1536];

/** Sets the CRC-32 at `at`, which covers all of `bytes`. */
export function withCrc(bytes, at) {
  bytes.writeUInt32LE(crc32(bytes.fill(0, at, at + 4)), at);
  return bytes;
}

const sectorOf = (...parts) => Buffer.concat([join(...parts)], 512);

function bitmapOf(chunks, sequence) {
  // Windows sets the bits past the last chunk.
  const bits = Buffer.alloc(Math.ceil(chunks.length / 8), 0xff);
  [...chunks].forEach((bit, index) => (bits[index >> 3] ^= (1 - bit) << (index % 8)));
  const head = join('FVE-EOWBR\0', le(2, 36), le(4, 512, chunks.length), le(8, sequence));
  return withCrc(sectorOf(head, zeros(8), bits), 32);
}

export function logEntryOf(sequence, chunkOffset) {
  const entry = join(le(2, 32, 1), le(8, sequence, chunkOffset), zeros(8));
  return Buffer.concat([entry, le(4, crc32(entry))], LOG_ENTRY_BYTES);
}

/**
 * The metadata of encrypt-on-write, from offset `at` on. Each region has an `offset`, a `length`, a
 * digit in `chunks` for each chunk (1 is encrypted), and perhaps a `busy` chunk. Its older bitmap
 * says the opposite, and the newer of the two comes first in every other region.
 */
export function encryptOnWriteMap(at, regions) {
  const offsets = [at, at + 4 * KiB];
  const headers = regions.map((_, index) => at + 8 * KiB * (index + 1));
  const head = join(
    join('FVE-EOW\0', le(2, 56, 56 + 8 * regions.length)),
    le(4, 512, 512, CHUNK_BYTES, LOG_BYTES, LOG_ENTRY_BYTES, regions.length, 0),
  );
  const list = sectorOf(withCrc(join(head, le(8, ...offsets, ...headers)), 36));
  const pieces = regions.flatMap(({ offset, length, chunks, busy }, index) => {
    const logOffset = headers[index] + 4 * KiB;
    const inTurn = (newer, older) => (index % 2 ? [newer, older] : [older, newer]);
    const opposite = chunks.replace(/./g, (bit) => 1 - bit);
    const header = sectorOf(
      join('FVE-EOWBM\0', le(2, 60), le(4, 1536, index)),
      join(le(8, offset, length, logOffset), le(4, 512, 1024, 512)),
    );
    const busyOffset = busy === undefined ? 0 : offset + busy * CHUNK_BYTES;
    const logHeader = sectorOf('OLRDHEVF2');
    return [
      [
        headers[index],
        join(withCrc(header, 56), ...inTurn(bitmapOf(chunks, 7), bitmapOf(opposite, 6))),
      ],
      [
        logOffset,
        join(logHeader, ...inTurn(logEntryOf(7, busyOffset), logEntryOf(6, offset)), logHeader),
      ],
    ];
  });
  function isEncrypted(place) {
    const region = regions.findLast(({ offset }) => offset <= place);
    return region?.chunks[Math.floor((place - region.offset) / CHUNK_BYTES)] === '1';
  }
  return {
    offsets,
    headers,
    pieces: [...offsets.map((one) => [one, list]), ...pieces],
    isEncrypted,
  };
}

/** For a volume of the default size. As in Windows, the moved sectors are a region of their own. */
export const mixedMap = (changes = []) =>
  encryptOnWriteMap(
    400 * KiB,
    [
      { offset: 8 * KiB, length: 120 * KiB, chunks: '10100110' },
      { offset: 128 * KiB, length: 8 * KiB, chunks: '1' },
      { offset: 136 * KiB, length: 376 * KiB, chunks: '011000001101000010110101' },
    ].map((region, index) => ({ ...region, ...changes[index] })),
  );
