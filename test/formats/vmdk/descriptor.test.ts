import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, MiB, TiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { fingerprint, memoryFolder, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { Recorder } from '../../support/power-loss.js';
import {
  cidOf,
  cowdDisk,
  descriptorText,
  flatDisk,
  hostedExtent,
  put,
  singleFile,
} from './images.js';

const DATA = Buffer.alloc(4 * KiB, 'flat data ');
const LINE = 'RW 8 FLAT "d-flat.vmdk" 0';
const TEXT = descriptorText('monolithicFlat', [LINE]);

function flat(text, name = 'd-flat.vmdk') {
  const folder = memoryFolder();
  put(folder, name, DATA);
  return { folder, path: put(folder, 'd.vmdk', text) };
}

const write = (path, options = {}) =>
  withImage(path, options, (disk) => writeBytes(disk, 0, Buffer.from('x')));
const errorOf = (path) => thrownBy(() => withImage(path, {}, () => {}));
const utf16be = (text) => Buffer.from(text, 'utf16le').swap16();

describe('a descriptor opens, and a write changes only the digits of its CID', () => {
  test.each([
    ['as VMware writes it', TEXT],
    ['with a byte-order mark', `\ufeff${TEXT}`],
    ['in UTF-16LE', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
    ['in UTF-16BE', utf16be(`\ufeff${TEXT}`)],
    ['in UTF-16 without a mark', Buffer.from(TEXT, 'utf16le')],
    ['with CRLF', TEXT.replaceAll('\n', '\r\n')],
    ['with bare CRs', TEXT.replaceAll('\n', '\r')],
    ['padded with NULs', TEXT.padEnd(1024, '\0')],
    ['in lower case', TEXT.toLowerCase()],
    [
      'with tabs and spaces',
      TEXT.replace(/^(\w+)=/gm, ' \t$1 =\t').replace('8 FLAT ', '8\tFLAT  '),
    ],
    ['without comments or a last line end', `CID=1234abcd\n${LINE}`],
    ['with comments after values', `CID=1234abcd # id\n${LINE} # data\n`],
    ['with quotes where none are usual', 'CID="1234abcd"\nRW 8 FLAT d-flat.vmdk\n'],
    ['with parentCID first', `parentCID=ffffffff\n# CID=1\nCID=1234abcd\n${LINE}\n`],
    ['with scraps at its end', `${TEXT}de"\n`],
  ])('%s', (_, text) => {
    const { path } = flat(text);
    expectImage(path, Model.of(DATA));
    write(path);
    const id = withImage(path, {}, ({ layers }) => layers[0].description.id);
    expect(id).not.toBe('1234abcd');
    const spread = (digits) => [...digits].join(Buffer.from(text).includes('C\0I') ? '\0' : '');
    const expected = Buffer.from(text).toString('latin1').replace(spread('1234abcd'), spread(id));
    expect(fs.readFileSync(path, 'latin1')).toBe(expected);
  });
});

test.each([
  ['windows-1252', '80 e9', '€é'],
  ['GBK', 'b4 c5 c5 cc', '磁盘'],
  ['Big5', 'b3 5c a5 5c', '許功'],
  ['Shift_JIS', '95 5c 8e a6', '表示'],
  ['windows-949-2000', 'c7 d1', '한'],
  ['windows-1251', 'c4 e8 f1 ea', 'Диск'],
  ['UTF-8', 'c3 a0 e2 80 a8', 'à\u2028'],
  ['windows-1252', 'c3 a9', 'é'], // Saved again as UTF-8.
  ['UTF-8', 'e9', 'é'], // Saved again as "ANSI".
  ['UTF-8', '61 20 2c 3d 23 62', 'a ,=#b'],
])('in %s, the bytes %s name the file %s', (encoding, hex, name) => {
  const spelled = Buffer.from(hex.replaceAll(' ', ''), 'hex').toString('latin1');
  const text = `encoding="${encoding}"\n${TEXT.replace('d-flat', spelled)}`;
  expectImage(flat(Buffer.from(text, 'latin1'), `${name}.vmdk`).path, Model.of(DATA));
});

describe('the CID', () => {
  test('stays as short as it is, and does not come back soon', () => {
    const { path } = flat(TEXT.replace('1234abcd', '0'));
    const ids = Array.from({ length: 15 }, () => (write(path), cidOf(path)));
    expect(ids.join('')).toBe('123456789abcdef');
    expect(fs.readFileSync(path, 'latin1')).toBe(TEXT.replace('1234abcd', 'f'));
  });

  test('gets longer rather than come back to a value that a child holds', () => {
    const { folder, path } = flat(TEXT.replace('1234abcd', '0'));
    const child = singleFile(folder, 'child.vmdk', 4 * KiB, { parent: path });
    for (let session = 0; session < 16; session++) write(path, { allowParentWrite: true });
    expect(cidOf(path)).toHaveLength(8);
    expect(fs.readFileSync(path, 'latin1')).toBe(TEXT.replace('1234abcd', cidOf(path)));
    expect(errorOf(child).code).toBe('parent-mismatch');
  });

  test.each(['fffffffd', 'fffffffe'])('never goes from %s to a reserved value', (cid) => {
    const { path } = flat(`${'#'.repeat(504)}\nCID=${cid}\n${LINE}\n`);
    write(path);
    expect(cidOf(path)).toBe('fff00000');
  });

  test('changes within one sector where it lies in two', () => {
    const { path } = flat(`${'#'.repeat(504)}\nCID=1234abcd\n${LINE}\n`);
    write(path);
    expect(peek(path, 505, 7).toString()).toBe('CID=123');
    expect(cidOf(path)).not.toBe('1234abcd');
  });

  test('is durable before the first data is written, and changes once', () => {
    const { folder, path } = flat(TEXT);
    const { log, wrapIo } = new Recorder(folder);
    withImage(path, { wrapIo }, (disk) =>
      [0, 1].forEach((at) => writeBytes(disk, at, DATA.subarray(0, 9))),
    );
    expect(log.map((entry) => `${entry.call} ${entry.path === path ? 'id' : 'data'}`)).toEqual([
      'sync id',
      'write id',
      'sync id',
      'sync data',
      'write data',
      'write data',
      'sync data',
    ]);
  });

  test('is the only change to an embedded descriptor', () => {
    const path = singleFile(memoryFolder(), 'd.vmdk', MiB);
    const before = peek(path, 0, 21 * 512).toString('latin1');
    write(path);
    expect(cidOf(path)).not.toBe('1234abcd');
    expect(peek(path, 0, 21 * 512).toString('latin1')).toBe(
      before.replace('1234abcd', cidOf(path)),
    );
  });
});

test.each([
  ['a mistyped access', TEXT.replace('RW 8', 'WR 8'), 'line 8: WR 8'],
  ['a mistyped size', TEXT.replace('RW 8', 'RW 8k'), 'line 8'],
  ['a mistyped offset', TEXT.replace('" 0', '" 1x'), 'line 8'],
  ['an unclosed name', TEXT.replace('vmdk"', 'vmdk'), 'line 8'],
  ['no extent', TEXT.replace(LINE, ''), 'lists no extents'],
  ['a zeroed stretch', TEXT.replace(LINE, `${LINE}\n\0\0\0\n${LINE}`), 'NUL bytes'],
  ['two CIDs', `${TEXT}CID=2\n`, 'a second time'],
  ['a missing file', TEXT.replace('d-flat', 'gone'), 'gone.vmdk is missing'],
  ['an unknown type', TEXT.replace('FLAT', 'VSANSPARSE'), 'unknown type VSANSPARSE'],
  ['Workstation encryption', '# Disk DescriptorFile\nencryption.keySafe = "x"\n', 'encrypted'],
  ['vSphere encryption', `${TEXT}ddb.iofilters = "vmwarevmcrypt"\n`, 'encrypted'],
  ['vSphere keys alone', `${TEXT}encryptionKeys="vmware:key/list/x"\n`, 'encrypted'],
  ['an RDM extent', TEXT.replace('FLAT', 'VMFSRDM'), 'raw device mapping'],
  ['a passthrough RDM', TEXT.replace('monolithicFlat', 'vmfsPassthroughRawDeviceMap'), 'LUN'],
  ['a Windows drive', TEXT.replace('d-flat.vmdk', '\\\\.\\PhysicalDrive1'), 'physical drive'],
  ['odd sectors', `${TEXT}ddb.logicalSectorSize = "520"\n`, 'not 512 or 4096'],
  ['a vSAN object', TEXT.replace('d-flat.vmdk', 'vsan://52a1'), 'vSAN'],
  ['a flat file listed as sparse', TEXT.replace('FLAT', 'SPARSE'), 'no such header'],
])('a descriptor with %s is refused by name', (_, text, words) => {
  expect(errorOf(flat(text).path).message).toContain(words);
});

describe('extents', () => {
  test('that are sparse and listed as flat are refused, unless a guest may have written the header', () => {
    const folder = memoryFolder();
    const { path, extent } = cowdDisk(folder, 'vm-000001', flatDisk(folder, 'vm', MiB), []);
    put(folder, 'vm-000001.vmdk', fs.readFileSync(path, 'utf8').replace('VMFSSPARSE', 'VMFS'));
    expect(errorOf(path).message).toContain('as VMFS, but it is a VMFSSPARSE extent');
    expect(withImage(`${folder}/vm.vmdk`, {}, (base) => base.writable)).toBe(false);

    const guest = Buffer.concat([fs.readFileSync(extent)], 4 * KiB);
    put(folder, 'd-flat.vmdk', guest);
    expectImage(put(folder, 'd.vmdk', TEXT), Model.of(guest));
  });

  test.each(['00000000', 'abcd\nparentFileNameHint="gone.vmdk"'])(
    'that are all flat need no parent, in spite of parentCID=%j',
    (id) => expectImage(flat(TEXT.replace('ffffffff', id)).path, Model.of(DATA)),
  );

  test('that are ZERO, RDONLY or NOACCESS keep their place and refuse writes', () => {
    const lines = ['RW 8 ZERO', 'RDONLY 8 FLAT "ro.img" 0', 'NOACCESS 8 FLAT "gone" 0', LINE];
    const { folder, path } = flat(descriptorText('custom', lines));
    const readOnly = put(folder, 'ro.img', DATA);
    const notices = [];
    withImage(path, { onNotice: (message) => notices.push(message) }, (disk) => {
      expect(readBytes(disk, 0, 8 * KiB)).toEqual(Buffer.concat([Buffer.alloc(4 * KiB), DATA]));
      expect(thrownBy(() => readBytes(disk, 8 * KiB, 1)).message).toContain('NOACCESS');
      for (const offset of [0, 4 * KiB])
        expect(thrownBy(() => writeBytes(disk, offset, DATA)).errno).toBe('EROFS');
      expect(thrownBy(() => disk.zero(4 * KiB, 512, 'punch')).errno).toBe('EROFS');
      writeBytes(disk, 12 * KiB, Buffer.from('new'));
    });
    expect(notices.join()).toContain('cannot be written');
    expect(fs.readFileSync(readOnly)).toEqual(DATA);
    expect(peek(`${folder}/d-flat.vmdk`, 0, 4).toString()).toBe('newt');
  });

  test.each([
    ['are all RDONLY', ['RDONLY 8 FLAT "d-flat.vmdk" 0']],
    ['share bytes', [LINE, 'RW 2 FLAT "d-flat.vmdk" 6']],
  ])('that %s make the disk read-only', (_, lines) => {
    const { path } = flat(descriptorText('custom', lines));
    expect(withImage(path, {}, (disk) => disk.writable)).toBe(false);
  });

  test('that are sparse may end inside a grain', () => {
    const folder = memoryFolder();
    const lines = ['a', 'b'].map((name) => {
      hostedExtent(folder, `${name}.vmdk`, 5632, { zeroed: true });
      return `RW 11 SPARSE "${name}.vmdk"`;
    });
    const path = put(folder, 'd.vmdk', descriptorText('custom', lines));
    withImage(path, {}, (disk) => writeBytes(disk, 5000, DATA));
    expectImage(path, new Model(11264).write(5000, DATA));
  });

  test('by the thousand use few file descriptors, and only the written one changes', () => {
    const folder = memoryFolder();
    const first = fs
      .readFileSync(
        hostedExtent(folder, 's0.vmdk', 2 ** 31, { grainSectors: 2048, withoutTables: true }),
      )
      .subarray(0, 1536);
    const lines = Array.from({ length: 1024 }, (_, index) => {
      fs.truncateSync(put(folder, `s${index}.vmdk`, first), MiB);
      return `RW 4194304 SPARSE "s${index}.vmdk"`;
    });
    const path = put(folder, 'd.vmdk', descriptorText('twoGbMaxExtentSparse', lines));
    const [before, open] = [fingerprint(folder), fs.readdirSync('/proc/self/fd').length];
    withImage(path, {}, (disk) => {
      expect(disk.size).toBe(2 * TiB);
      writeBytes(disk, 1.5 * TiB, DATA);
      expect(readBytes(disk, 1.5 * TiB, DATA.length)).toEqual(DATA);
      expect(fs.readdirSync('/proc/self/fd').length - open).toBeLessThan(600);
    });
    const changed = Object.entries(fingerprint(folder)).filter(
      ([file, sum]) => before[file] !== sum,
    );
    expect(changed.map(([file]) => file)).toEqual([path, `${folder}/s768.vmdk`]);
  });
});

test.each([
  ['the descriptor', `${TEXT}changeTrackPath="other-ctk.vmdk"\n`, 'other-ctk.vmdk'],
  ['its file alone', TEXT, 'd-ctk.vmdk'],
])('change tracking that %s shows is warned of before any write', (_, text, name) => {
  const { folder, path } = flat(text);
  put(folder, name, DATA);
  const notices = [];
  const onNotice = (message) => notices.push(message);
  withImage(path, { onNotice, readOnly: true }, () => {});
  expect(notices).toEqual([]);
  withImage(path, { onNotice }, () => {});
  expect(notices.join()).toContain('new full run');
});
