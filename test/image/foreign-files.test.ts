import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { foreignKind } from '../../src/image/foreign-files.js';
import { KiB, MiB } from '../../src/units.js';
import { A, expectDisk, expectRefused, ova } from '../support/archives.js';
import { thrownBy, withImage, writeBytes } from '../support/disks.js';
import { memoryFolder } from '../support/files.js';
import { Random } from '../support/random.js';
import { run } from '../support/run.js';

test.each(
  [
    ['LZ4', 'lz4 -q in out'],
    ['LZ4', 'lz4 -ql in out'],
    ['lzop', 'lzop -o out in'],
    ['lzip', 'lzip -c in > out'],
    ['(.Z)', 'compress -cf in > out'],
    ['(.Z)', 'head -c 99999 /dev/zero | compress -cf -b 12 > out'],
    ['LZMA', 'xz --format=lzma -0 -c in > out'],
    ['cpio', 'echo in | cpio -o -H newc > out'],
    ['cpio', 'echo in | cpio -o -H crc > out'],
    ['cpio', 'echo in | cpio -o -H odc > out'],
    ['ar archive', 'bsdtar --format=ar -cf out in'],
    ['xar', 'bsdtar --format=xar -cf out in'],
    ['cabinet', 'gcab -c out in'],
    ['WIM', 'mkdir tree && cp in tree && wimcapture tree out'],
    ['Android sparse', 'img2simg in out'],
    ['ntfsclone', 'truncate -s 2M fs && mkntfs -qFQ fs && ntfsclone -s -o out fs'],
    ['OpenSSL', 'openssl enc -aes-256-cbc -pbkdf2 -k secret -in in -out out'],
    ['OpenSSL', 'openssl enc -aes-256-cbc -pbkdf2 -k secret -a -in in -out out'],
    ['age encrypted', 'age-keygen -o key && age -e -i key -o out in'],
    ['age encrypted', 'age-keygen -o key && age -e -a -i key -o out in'],
  ].map(([kind, script]) => ({ kind, script })),
)('the result of "$script" is refused by name', ({ kind, script }) => {
  const folder = memoryFolder();
  fs.writeFileSync(join(folder, 'in'), A);
  run('sh', ['-ec', script], { cwd: folder });
  expectRefused(join(folder, 'out'), 'unknown-format', kind);
});

const latin1 = (text) => Buffer.from(text, 'latin1');
const hex = (digits) => Buffer.from(digits, 'hex');
const KOLY = Buffer.concat([latin1('koly\0\0\0\x04\0\0\x02\0'), Buffer.alloc(500)]);

function fileOf(...parts) {
  const path = join(memoryFolder(), 'disk.img');
  fs.writeFileSync(path, Buffer.concat(parts));
  return path;
}

test.each([
  // As affconvert, partclone, fsarchiver and gpg wrote them.
  ['AFF', hex('41464631300d0a0041464600')],
  ['partclone', latin1('partclone-image\x000.3.23')],
  ['FSArchiver', hex('46734130ccd32b6bffff33000000')],
  ['OpenPGP', hex('8c0d04090302ff0006706d8dbef7ffd2')],
  ['OpenPGP', hex('85018c031940c1a89c7b3049010bff4e')],
  ['OpenPGP', hex('845e03486a23356fd4f98c120107402b')],
  // From descriptions of the formats.
  ['OpenPGP', latin1('-----BEGIN PGP MESSAGE-----\n')],
  ['lrzip', latin1('LRZI\0\x06')],
  ['encrypted Apple DMG', latin1('encrcdsa\0\0\0\x02')],
  ['sparseimage', latin1('sprs\0\0\0\x03')],
  ['ASIF', latin1('shdw\0\0\0\x01')],
  ['AD1', latin1('ADSEGMENTEDFILE\0')],
  ['Partimage', latin1('PaRtImAgE-VoLuMe')],
  ['Proxmox VMA', latin1('VMA\0\0\0\0\x01')],
  ['Proxmox Backup', Buffer.from([47, 127, 65, 237, 145, 253, 15, 205])],
  ['Proxmox Backup', Buffer.from([28, 145, 78, 165, 25, 186, 179, 205])],
  ['Acronis', hex('ce24b9a220000000')],
  ['Acronis', latin1('A\x01\0\0\n234ARCH')],
  ['Veeam', hex('0d00000001000000030000006d6435')],
  ['Ghost', hex('feef0102')],
  ['ZFS', hex('0000000000000000accbbaf502000000')],
  ['Btrfs', latin1('btrfs-stream\0\x01')],
  ['QEMU VM', latin1('QEVM\0\0\0\x03')],
  ['QEMU VM', latin1('LibvirtQemudSave')],
  ['Xen VM', latin1('Xen saved domain, xl format\n \0 \r')],
  ['Xen VM', latin1('XenSavedDomv2-\n')],
  ['VMware VM', hex('d2bed2be08000000')],
  ['VirtualBox VM', latin1('\x7fVirtualBox SavedState V2.0\n')],
  ['Hyper-V', hex('14202801')],
  ['XML', latin1('<!-- An\nexport -->\n<ovf:Envelope xmlns:ovf="a">')],
  ['XML', latin1("<domain type='kvm'>")],
  ['XML', Buffer.from('\ufeff<?xml version="1.0"?>', 'utf16le')],
])('a file that starts as %s does is refused by name', (kind, start) => {
  expectRefused(fileOf(start, A), 'unknown-format', kind);
});

test.each([
  ['Apple DMG', KOLY],
  ['encrypted Apple DMG', latin1('cdsaencr')],
  ['Macrium', latin1('MACRIUM_FILE')],
  ['Macrium', latin1('__79241006_2651_11D4_'.padEnd(40, '\0'))],
])('a file that ends as %s does is refused, even if it starts as an archive', (kind, end) => {
  for (const start of [A, fs.readFileSync(ova({ 'a.img': A }))])
    expectRefused(fileOf(start, end), 'unknown-format', kind);
  expectDisk(fileOf(A, end, A), Buffer.concat([A, end, A]));
});

test('a probed raw image refuses such a start or end, and takes it once its format is stated', () => {
  const path = fileOf(Buffer.alloc(MiB));
  for (const [offset, bytes] of [
    [0, hex('3aff26ed0100')],
    [MiB - 512, KOLY],
  ]) {
    const write = (options) => withImage(path, options, (disk) => writeBytes(disk, offset, bytes));
    expect(thrownBy(() => write({})).errno).toBe('EPERM');
    write({ format: 'raw' });
    expectRefused(path, 'unknown-format', 'not a disk image');
    fs.writeFileSync(path, Buffer.alloc(MiB));
  }
});

test.each(['1f9d90', '5d0000', '8c0d', '8501', '845e', '0707', '564d41'])(
  'random bytes that happen to start with %s are a disk',
  (start) => {
    const noise = new Random(start).bytes(64 * KiB);
    const refused = Array.from({ length: 2000 }, (_, index) => {
      const head = Buffer.concat([hex(start), noise.subarray(31 * index, 31 * index + 512)]);
      return foreignKind({ head, tail: head.subarray(-512), size: MiB });
    });
    expect(refused.filter(Boolean)).toEqual([]);
  },
);
