import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { crc32 } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { GiB, MiB } from '../../../src/units.js';
import { A, B, expectDisk, expectRefused } from '../../support/archives.js';
import { filesUnder, patchFile } from '../../support/files.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import { contentOf, diskBytes, fileOf, openWatched, sum, through, zipOf } from './build.js';

const DISK = diskBytes('zip');
const ONE = { 'disk.img': DISK, 'notes.txt': 'hello' };
const TWO = { 'a.img': A, 'b.img': B };
const ENTRY = 'PK\x01\x02';
const END = 'PK\x05\x06';

/** A copy of an archive, after `change` was given its bytes and a way to find a record. */
function changed(path, change) {
  const bytes = fs.readFileSync(path);
  change(bytes, (signature) => bytes.lastIndexOf(signature, undefined, 'latin1'));
  return fileOf(bytes);
}

/** An archive whose members have these stored names, which are given as Latin-1. */
function renamed(names) {
  const standIns = Object.keys(names).map((name, index) => `${index}`.padEnd(name.length, '~'));
  const contents = Object.values(names);
  const path = zipOf(
    'zip -0X ../a.zip *',
    Object.fromEntries(standIns.map((name, index) => [name, contents[index]])),
  );
  let text = fs.readFileSync(path, 'latin1');
  for (const [index, name] of Object.keys(names).entries())
    text = text.replaceAll(standIns[index], name);
  return fileOf(Buffer.from(text, 'latin1'));
}

test.each([
  'zip ../a.zip *',
  'zip -0 ../a.zip *',
  'zip -fz ../a.zip *',
  'zip -0 -fz ../a.zip *',
  'zip - * | cat > ../a.zip',
  'zip -Z bzip2 ../a.zip *',
  'echo a comment | zip -z ../a.zip *',
  'zip ../a.zip * && head -c 9999 /dev/zero >> ../a.zip',
  'zip ../b.zip * && cd .. && zip a.zip b.zip',
  'xz --block-size=64KiB disk.img && zip -0 ../a.zip *',
  ...['Copy', 'Deflate', 'Deflate64', 'BZip2', 'LZMA', 'LZMA:eos=off', 'xz'].map(
    (method) => `7zz a -mm=${method} ../a.zip *`,
  ),
])('what "%s" wrote is read', (command) => expectDisk(zipOf(command, ONE), DISK));

test('Deflate64 is read past its buffers', () => {
  const disk = Buffer.concat([...'abcdef'].map((name) => diskBytes(name)));
  expectDisk(zipOf('7zz a -mm=Deflate64 ../a.zip *', { 'disk.img': disk }), disk);
});

/** An archive of one member, for streams that the tools here do not write. */
const holding = (method, stream, content) =>
  changed(zipOf('zip -0 ../a.zip *', { 'a.img': stream }), (bytes, last) => {
    for (const methodAt of [8, last(ENTRY) + 10]) {
      bytes.writeUInt16LE(method, methodAt);
      bytes.writeUInt32LE(crc32(content), methodAt + 6);
      bytes.writeUInt32LE(content.length, methodAt + 14);
    }
  });

test('a member with the method zstd is read', () => {
  expectDisk(holding(93, through('zstd', DISK), DISK), DISK);
});

test('the longest matches of Deflate64 are read', () => {
  // One block of fixed codes: "A", and then matches of 65,538 bytes at the distance 1.
  const match = ['11000101', '1'.repeat(16), '00000'].join('');
  const bits = ['110', '01110001', match.repeat(20), '0000000'].join('');
  const stream = bits.match(/.{1,8}/g).map((byte) => parseInt([...byte].reverse().join(''), 2));
  const content = Buffer.alloc(1 + 20 * 65_538, 'A');
  const path = holding(9, Buffer.from(stream), content);
  expect(run('7zz', ['t', path])).toContain('Everything is Ok');
  expect(contentOf(path).equals(content)).toBe(true);
});

test('a machine with a snapshot and split extents is read from its directory', () => {
  const command = `mkdir vm && qemu-img convert -O vmdk -o subformat=twoGbMaxExtentSparse disk.img vm/base.vmdk &&
    qemu-img create -f vmdk -b base.vmdk -F vmdk vm/top.vmdk && qemu-io -c 'write -P 7 0 512' vm/top.vmdk &&
    zip -r ../a.zip vm`;
  const expected = Buffer.from(DISK).fill(7, 0, 512);
  expectDisk(zipOf(command, ONE), expected, { disk: 'top.vmdk' });
});

const LARGE = new Random('large').bytes(2 * MiB);

test.each(['zip -0 ../a.zip *', 'zip -0 -fd ../a.zip *'])('"%s" is read in place', (command) => {
  const { content, reads, close } = openWatched(zipOf(command, { 'disk.img': LARGE }));
  onTestFinished(close);
  expect(sum(reads)).toBeLessThan(MiB);
  expect(content.readBytes(0, content.size).equals(LARGE)).toBe(true);
});

test.each(['', '-fd'])('a stored member whose header has moved it is not served %s', (flag) => {
  const path = zipOf(`zip -0 ${flag} ../a.zip *`, { 'disk.img': LARGE });
  const moved = (by) =>
    changed(path, (bytes) => bytes.writeUInt16LE(bytes.readUInt16LE(28) + by, 28));
  expectRefused(moved(-4), 'corrupt', 'checksum is wrong');
  expectRefused(moved(20), 'corrupt', 'overlaps');
});

test('a member and a directory past 4 GiB are found through zip64', () => {
  // zip would take long to write so much, so its archive is stretched. unzip agrees with the result.
  const path = zipOf('zip -0 -fz -X ../a.zip *', { 'disk.img': A });
  const bytes = fs.readFileSync(path);
  const start = bytes.lastIndexOf(ENTRY, undefined, 'latin1');
  const [size, directory] = [BigInt(A.length + 4 * GiB), BigInt(start + 4 * GiB)];
  const extra = Buffer.alloc(20);
  extra.writeUInt32LE(0x0010_0001);
  for (const at of [4, 12]) extra.writeBigUInt64LE(size, at);
  const entry = Buffer.concat([bytes.subarray(start, start + 46 + 8), extra]).fill(0xff, 20, 28);
  entry.writeUInt16LE(extra.length, 30);
  const end = bytes.subarray(-98);
  end.writeBigUInt64LE(BigInt(entry.length), 40);
  end.writeBigUInt64LE(directory, 48);
  end.writeBigUInt64LE(directory + BigInt(entry.length), 64);
  end.writeUInt32LE(entry.length, 88);
  fs.truncateSync(path, start);
  patchFile(path, Number(directory) - B.length, Buffer.concat([B, entry, end]));
  expect(run('unzip', ['-l', path])).toContain(`${size}`);
  const { content, close } = openWatched(path);
  onTestFinished(close);
  expect(content.size).toBe(Number(size));
  expect(content.readBytes(content.size - B.length, B.length).equals(B)).toBe(true);
});

test.each([
  ['CP437', 'gr\x81n.img', 'grün.img'],
  ['UTF-8 without its flag', 'gr\xc3\xbcn.img', 'grün.img'],
  ['backslashes', 'vm\\disks\\a.img', 'vm/disks/a.img'],
  ['a path that leads out', '../../a.img', 'a.img'],
  ['an absolute path', '/etc/a.img', 'etc/a.img'],
])('a name with %s is a name in the archive', (_, stored, disk) => {
  const path = renamed({ [stored]: A, 'other.img': B });
  expectDisk(path, A, { disk });
  expectRefused(path, 'invalid-argument', disk);
  expect(filesUnder(dirname(path))).toEqual([path]);
});

test('a name that 7-Zip marks as UTF-8 is read', () => {
  expectDisk(zipOf('7zz a -mcu ../a.zip *', { 'диск.img': A, 'b.img': B }), A, {
    disk: 'диск.img',
  });
});

test("a descriptor in an archive cannot name the host's files", () => {
  const outside = fileOf(A);
  const descriptor = `# Disk DescriptorFile\nversion=1\nCID=1\nparentCID=ffffffff\ncreateType="monolithicFlat"\nRW 16 FLAT "${outside}" 0\n`;
  const path = zipOf(`ln -s ${outside} packed && zip -y ../a.zip *`, { 'a.vmdk': descriptor });
  expectRefused(path, 'not-found', 'the archive');
});

test('a symbolic link is no disk', () => {
  expectDisk(zipOf('ln -s disk.img link.img && zip -y ../a.zip *', ONE), DISK);
});

test.each([
  ['zip -P secret ../a.zip *', 'disk.img: it is encrypted'],
  ['zip -0 -P secret ../a.zip *', 'disk.img: it is encrypted'],
  ['7zz a -psecret -mem=AES256 ../a.zip *', 'disk.img: it is encrypted'],
  ['7zz a -mm=PPMd ../a.zip *', 'zip method 98 (PPMd)'],
  ['zip -0 -s 64k ../b.zip * && mv ../b.z01 ../a.zip', 'split zip archive'],
])('"%s" is refused by name', (command, words) =>
  expectRefused(zipOf(command, ONE), 'unsupported', words),
);

test('a cut-off archive is an error', () => {
  const bytes = fs.readFileSync(zipOf('zip ../a.zip *', ONE));
  for (const kept of [10, 5000, bytes.length - 30, bytes.length - 1])
    expectRefused(fileOf(bytes.subarray(0, kept)), 'truncated', 'the archive is truncated');
});

const add = (bytes, at, more) => bytes.writeUInt32LE((bytes.readUInt32LE(at) + more) >>> 0, at);

test.each([
  ['its checksum is wrong', (bytes, last) => add(bytes, last(ENTRY) + 16, 1)],
  ['more than the stated', (bytes, last) => add(bytes, last(ENTRY) + 24, -1)],
  ['less than the stated', (bytes, last) => add(bytes, last(ENTRY) + 24, 1)],
  ['overlaps', (bytes, last) => bytes.writeUInt32LE(0, last(ENTRY) + 42)],
  ['more members than it states', (bytes, last) => add(bytes, last(END) + 8, -0x10001)],
  ['headers of b.img disagree', (bytes, last) => bytes.write('c', last('PK\x03\x04') + 30)],
  ['a member has no name', (bytes, last) => bytes.fill(0, last(ENTRY) + 28, last(ENTRY) + 34)],
  ['points past its end', (bytes, last) => add(bytes, last(END) + 16, 2 ** 30)],
])('a damaged directory is an error: %s', (words, change) => {
  const path = zipOf('zip ../a.zip a.img b.img', { 'a.img': A, 'b.img': DISK });
  expectRefused(changed(path, change), 'corrupt', words, { disk: 'b.img' });
});

test('a small stored member is verified', () => {
  const path = changed(zipOf('zip -0 ../a.zip a.img b.img', TWO), (bytes) => (bytes[500] ^= 1));
  expectRefused(path, 'corrupt', 'a.img: its checksum is wrong', { disk: 'a.img' });
  expectDisk(path, B, { disk: 'b.img' });
});

test('a name that is there twice is refused', () => {
  expectRefused(renamed({ 'a.img': A, './a.img': B }), 'corrupt', 'holds a.img more than once');
});

test('too many members are refused', () => {
  const path = changed(zipOf('zip -fz ../a.zip *', TWO), (bytes, last) =>
    bytes.writeUInt32LE(65_537, last('PK\x06\x06') + 32),
  );
  expectRefused(path, 'unsupported', 'limit of 65536 members');
});

test('an empty archive is not taken for a disk', () => {
  const path = zipOf('zip ../a.zip * && zip -d ../a.zip "*"', TWO);
  expectRefused(path, 'unknown-format', 'no disk in it');
});
