import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, MiB } from '../../../src/units.js';
import { thrownBy, writeBytes } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { EFFORT, Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import { randomRange } from '../../support/variant.js';
import { openVolumes } from '../../support/volumes.js';
import { editJson, encryptSectors, luksFile, PASSPHRASE } from './build.js';

const keys = [PASSPHRASE];
const newFile = (options) => luksFile(join(memoryFolder(), 'disk.img'), options);
const unlock = (path, options) => openVolumes(path, { keys, ...options }).named('disk-unlocked');
const contentOf = (disk) => readBytes(disk, 0, disk.size);

/** Makes requests of any offset and length, and returns what the disk should then hold. */
function scribble(disk, content, count = 40 * EFFORT) {
  const random = new Random('scribble');
  const model = Model.of(content);
  const shape = { unitBytes: disk.sectorBytes, spanBytes: 20 * KiB };
  for (let round = 0; round < count; round++) {
    const { offset, length } = randomRange(random, shape, disk.size);
    const padded = random.bytes(length + 6);
    const before = Buffer.from(padded);
    if (random.chance(0.3)) {
      disk.zero(offset, length, 'keep');
      model.zero(offset, length);
    } else {
      disk.write(padded, 3, length, offset);
      model.write(offset, padded.subarray(3, -3));
    }
    expect(padded.equals(before), "the caller's buffer").toBe(true);
    disk.read(padded, 3, length, offset);
    model.read(offset, length).copy(before, 3);
    expect(padded.equals(before), `${length} at ${offset}`).toBe(true);
  }
  return model.read(0, model.size);
}

test.each([
  ['aes-xts-plain64', 512],
  ['aes-xts-plain64', 1024],
  ['aes-xts-plain64', 4096],
  ['aes-cbc-essiv:sha256', 2048],
  ['aes-cbc-plain', 4096],
])(
  '%s in sectors of %i bytes takes any request, and leaves the header alone',
  (cipher, sectorBytes) => {
    const file = newFile({ cipher, sectorBytes });
    const header = peek(file.path, 0, file.dataOffset);
    const { disk, type, size } = unlock(file.path);
    expect([type, size, disk.sectorBytes]).toEqual(['crypt', 64 * KiB, sectorBytes]);
    expect(contentOf(disk).equals(file.content)).toBe(true);
    const expected = Buffer.concat([header, encryptSectors(scribble(disk, file.content), file)]);
    expect(fs.readFileSync(file.path).equals(expected)).toBe(true);
  },
);

test.each([
  ['aes-xts-plain64', 512, 'sha1'],
  ['aes-xts-plain', 256, 'sha512'],
  ['aes-cbc-essiv:sha256', 128, 'ripemd160'],
  ['aes-cbc-plain64', 256, 'sha224'],
])('QEMU reads what we wrote to LUKS1 with %s, %i bits and %s', (cipher, keyBits, hash) => {
  const { path, content } = newFile({ version: 1, cipher, keyBits, flags: ['--hash', hash] });
  const { named, close } = openVolumes(path, { keys });
  const expected = scribble(named('disk-unlocked').disk, content, 10);
  close();
  const source = ['--image-opts', `driver=luks,key-secret=key,file.filename=${path}`];
  qemuImg('convert', '--object', `secret,id=key,data=${PASSPHRASE}`, ...source, `${path}.raw`);
  expect(fs.readFileSync(`${path}.raw`).equals(expected)).toBe(true);
});

test('unaligned requests of several MiB are right', () => {
  const content = new Random('large').bytes(5 * MiB);
  const file = newFile({ content, sectorBytes: 4096 });
  const { disk } = unlock(file.path);
  const model = Model.of(content);
  for (const [offset, length] of [
    [4095, 2 * MiB + 2],
    [3 * MiB + 1, MiB],
  ]) {
    writeBytes(disk, offset, Buffer.alloc(length, 'new'));
    model.fill(offset, length, 'new');
  }
  disk.zero(MiB + 7, MiB + 9000, 'keep');
  const expected = model.zero(MiB + 7, MiB + 9000).read(0, model.size);
  expect(readBytes(disk, 1, disk.size - 2).equals(expected.subarray(1, -1))).toBe(true);
  expect(peek(file.path, file.dataOffset, 5 * MiB).equals(encryptSectors(expected, file))).toBe(
    true,
  );
});

test("a segment's size and IV offset count, and a partial last sector does not", () => {
  const file = newFile({ sectorBytes: 4096 });
  fs.appendFileSync(file.path, Buffer.alloc(512));
  expect(unlock(file.path, { readOnly: true }).size).toBe(64 * KiB);
  editJson(file.path, ({ segments }) =>
    Object.assign(segments[0], { offset: `${MiB + 8 * KiB}`, size: `${4 * KiB}`, iv_tweak: '16' }),
  );
  const { disk } = unlock(file.path, { readOnly: true });
  expect(contentOf(disk).equals(file.content.subarray(8 * KiB, 12 * KiB))).toBe(true);
});

test('it has no holes, takes none, and checks its range', () => {
  const { path, dataOffset } = newFile();
  fs.truncateSync(path, dataOffset + MiB);
  const before = fingerprint(join(path, '..'));
  const { disk } = unlock(path);
  expect(disk.allocated(512 * KiB, 4 * KiB)).toEqual({ length: 4 * KiB, zeros: false });
  expect(disk.locate(0, 4 * KiB)).toBeUndefined();
  expect(thrownBy(() => disk.zero(0, 4 * KiB, 'punch'))).toMatchObject({
    code: 'unsupported',
    errno: 'ENOTSUP',
  });
  for (const request of [
    () => readBytes(disk, MiB - 1, 2),
    () => writeBytes(disk, -1, Buffer.alloc(2)),
    () => disk.zero(1, MiB, 'keep'),
    () => disk.allocated(MiB, 1),
  ])
    expect(thrownBy(request).code).toBe('out-of-range');
  disk.flush();
  expect(fingerprint(join(path, '..'))).toEqual(before);
});

test('on a read-only image it is read-only', () => {
  const { disk } = unlock(newFile().path, { readOnly: true });
  expect(disk.writable).toBe(false);
  expect(thrownBy(() => disk.zero(1, 1, 'keep')).code).toBe('read-only');
});

test('an overlay lies below the cipher, and a held write waits for settle', () => {
  const { path } = newFile();
  const overlay = join(path, '../overlay.qcow2');
  const { disk } = unlock(path, { overlay });
  const secret = Buffer.alloc(700, 'top secret');
  disk.write(secret, 0, secret.length, 100, true);
  expect(disk.holding).toBe(true);
  disk.settle();
  expect(disk.holding).toBe(false);
  expect(readBytes(disk, 100, 700).equals(secret)).toBe(true);
  for (const file of [path, overlay])
    expect(fs.readFileSync(file).includes('top secret')).toBe(false);
});

test('it may lie in a partition, and hold partitions and LUKS again', () => {
  const partitioned = (inner) => {
    const path = join(memoryFolder(), 'disk.img');
    fs.writeFileSync(path, Buffer.alloc(64 * KiB + fs.statSync(inner.path).size));
    run('sfdisk', ['-q', path], { input: 'label: dos\nstart=128\n' });
    patchFile(path, 64 * KiB, fs.readFileSync(inner.path));
    return path;
  };
  const inner = newFile({ key: 'another' });
  const outer = newFile({ content: fs.readFileSync(partitioned(inner)) });
  const { named, warnings } = openVolumes(partitioned(outer), { keys: ['another', PASSPHRASE] });
  expect(contentOf(named('part1-unlocked-part1-unlocked').disk).equals(inner.content)).toBe(true);
  expect(warnings).toEqual([]);
});
