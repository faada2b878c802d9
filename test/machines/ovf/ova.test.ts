import * as fs from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { chunked, ovfText, pack } from './build.js';
import { buildFixed, buildSparse } from '../../formats/vhd/build.js';
import { expectImage, thrownBy, withImage } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { A, B, expectDisk, expectRefused, ova, ovfOf } from '../../support/archives.js';

/** Has QEMU store `content` in the folder, and returns the new files as members. */
function converted(folder, content, name, ...options) {
  const raw = Model.of(content).save(join(memoryFolder(), 'content.raw'));
  qemuImg('convert', '-f', 'raw', ...options, raw, join(folder, name));
  return Object.fromEntries(fs.readdirSync(folder).map((file) => [file, undefined]));
}

describe('the disks', () => {
  test('the OVF says which members are disks, and in which order', () => {
    const files = ['floppy.img', 'a.img', 'second disk'].map((href) => ({ href }));
    const disks = [{ fileRef: 'file2' }, { capacity: 10 }, { fileRef: 'file1' }];
    const members = { 'floppy.img': A, 'a.img': A, 'second disk': B };
    const path = ova({ ...members, 'vm.ovf': ovfText(files, disks) });
    expectRefused(
      path,
      'invalid-argument',
      "2 disks: 'second disk', a.img. Choose one with --disk NAME",
    );
    expectRefused(path, 'invalid-argument', "'second disk', a.img", { disk: 'floppy.img' });
    for (const disk of ['second disk', 'vmdisk0', 'Second Disk']) expectDisk(path, B, { disk });
  });

  test.each([
    ['escapes', ovfOf('d%C3%A9 &amp; co.img')],
    ['character references', ovfOf('d&#233; &#x26; co.img')],
    ['another letter case', ovfOf('DÉ &amp; CO.IMG')],
    ['UTF-16', Buffer.from(`\ufeff${ovfOf('dé &amp; co.img')}`, 'utf16le')],
    ['Latin-1', Buffer.from(ovfOf('dé &amp; co.img').replace('UTF-8', 'ISO-8859-1'), 'latin1')],
    ['sections of version 0.9', ovfOf('dé &amp; co.img').replaceAll('DiskSection', 'Section')],
  ])('an OVF in a directory, with %s, finds its disk', (_, ovf) => {
    const members = { 'vm/._vm.ovf': 'junk', 'vm/vm.ovf': ovf, 'vm/b.img': B, 'vm/dé & co.img': A };
    expectDisk(ova(members), A);
  });

  test('a disk that the archive lacks is named, and never fetched', () => {
    const path = ova({ 'vm.ovf': ovfOf('gone.vmdk', 'https://example.invalid/a.img'), 'a.img': A });
    expectRefused(path, 'not-found', 'gone.vmdk is missing', { disk: 'vmdisk0' });
    expectRefused(path, 'not-found', 'example.invalid/a.img is missing', { disk: 'vmdisk1' });
  });

  test('a gzipped disk is read, in chunks too, whether or not the OVF says so', () => {
    const stated = ovfText([{ href: 'a.img.gz', compression: 'gzip' }]);
    expectDisk(ova({ 'vm.ovf': stated, 'a.img.gz': gzipSync(A) }), A);
    expectDisk(ova({ 'vm.ovf': stated, ...chunked('a.img.gz', gzipSync(A), 3000) }), A);
    expectDisk(ova({ 'a.img.gz': gzipSync(A) }), A);
    const unknown = ovfText([{ href: 'a.img', compression: 'lzma' }]);
    expectRefused(ova({ 'vm.ovf': unknown, 'a.img': A }), 'unsupported', 'lzma');
  });

  test('an OVF that is unpacked opens its disks, whole, gzipped or in chunks', () => {
    const folder = memoryFolder();
    const files = {
      'vm.ovf': ovfText([
        { href: 'a%20b.img' },
        { href: 'b.img.gz', compression: 'gzip' },
        { href: 'c.img', size: A.length, chunkSize: 3000 },
      ]),
      'a b.img': A,
      'b.img.gz': gzipSync(B),
      ...chunked('c.img', A, 3000),
    };
    for (const [name, content] of Object.entries(files))
      fs.writeFileSync(join(folder, name), content);
    expectDisk(join(folder, 'vm.ovf'), A, { disk: 'vmdisk0' });
    expectDisk(folder, B, { disk: 'b.img.gz' });
    expectDisk(folder, A, { disk: 'c.img' });
    fs.rmSync(join(folder, 'c.img.000000002'));
    expectRefused(folder, 'not-found', 'c.img.000000002 is missing', { disk: 'c.img' });
  });

  test('an appliance in another archive is looked into', () => {
    const inner = fs.readFileSync(
      ova({ 'vm.ovf': ovfOf('a.img', 'b.img'), 'a.img': A, 'b.img': B }),
    );
    const path = ova({ README: 'Import this.', 'web.ova': inner });
    for (const disk of ['b.img', 'web.ova/b.img']) expectDisk(path, B, { disk });
    expectRefused(path, 'invalid-argument', 'it holds 2 disks: a.img, b.img');
  });

  test('a delta disk that does not name its own parent is refused', () => {
    const ovf = ovfText([{ href: 'a.img' }], [{ fileRef: 'file0', parentRef: 'base' }]);
    expectRefused(ova({ 'vm.ovf': ovf, 'a.img': A }), 'unsupported', 'delta disk');
  });

  test('entities that expand without bound are refused', () => {
    const doctype = `<!DOCTYPE x [<!ENTITY a "${'x'.repeat(1000)}">]><Envelope`;
    const ovf = ovfOf('a.img').replace('<Envelope', doctype).replace('Disks', '&a;'.repeat(50_000));
    expectRefused(ova({ 'vm.ovf': ovf, 'a.img': A }), 'corrupt', 'cannot be read as XML');
  });

  test('without an OVF, a disk is known by its signature', () => {
    const folder = memoryFolder();
    expectDisk(pack(folder, { ...converted(folder, A, '3f2a', '-O', 'qcow2'), notes: 'hi' }), A);
  });

  test.each(['monolithicFlat', 'twoGbMaxExtentSparse'])(
    'a %s VMDK finds its extents, with an OVF and without',
    (subformat) => {
      for (const ovf of [{ 'vm.ovf': ovfOf('disk.vmdk') }, {}]) {
        const folder = memoryFolder();
        const members = converted(
          folder,
          A,
          'disk.vmdk',
          '-O',
          'vmdk',
          '-o',
          `subformat=${subformat}`,
        );
        expect(Object.keys(members)).toHaveLength(2);
        expectDisk(pack(folder, { ...ovf, ...members }), A);
      }
    },
  );

  test('a child finds its parent in the archive, and never outside it', () => {
    const folder = memoryFolder();
    const build = () => {
      const parent = buildFixed(join(folder, 'base.vhd'), A);
      return buildSparse(join(folder, 'child.vhd'), { parent, writes: [[512, 512]] }).model;
    };
    const members = { 'vm.ovf': ovfOf('child.vhd'), 'child.vhd': undefined };
    const model = build();
    expectImage(pack(folder, { ...members, 'base.vhd': undefined }), model);
    build();
    expectRefused(pack(folder, members), 'parent-missing', 'the archive');
  });

  test("a tar of a VM's directory does not offer its change-tracking file as a disk", () => {
    expectDisk(ova({ 'vm-ctk.vmdk': B, 'vm.img': A }), A);
  });

  test("a parent in another directory uses its own extents, not the child's of the same name", () => {
    const folder = memoryFolder();
    const split = ['-o', 'subformat=twoGbMaxExtentSparse'];
    for (const name of ['base', 'clone']) fs.mkdirSync(join(folder, name));
    converted(folder, A, 'base/d.vmdk', '-O', 'vmdk', ...split);
    const parent = ['-b', '../base/d.vmdk', '-F', 'vmdk'];
    qemuImg('create', '-f', 'vmdk', ...split, ...parent, join(folder, 'clone/d.vmdk'));
    const names = ['base/d.vmdk', 'base/d-s001.vmdk', 'clone/d.vmdk', 'clone/d-s001.vmdk'];
    const path = pack(folder, Object.fromEntries(names.map((name) => [name, undefined])));
    expectDisk(path, A, { disk: 'clone/d.vmdk' });
  });

  test('a disk that is its own parent is refused', () => {
    const folder = memoryFolder();
    const parent = buildFixed(join(folder, 'a.vhd'), A);
    buildSparse(parent.path, { parent });
    expectRefused(pack(folder, { 'a.vhd': undefined }), 'corrupt', 'parent');
  });

  test('a member cannot be written, and has no descriptor to read from', () => {
    withImage(ova({ 'a.img': A }), {}, ({ layers: [{ file }], writable }) => {
      expect([writable, file.descriptor()]).toEqual([false, -1]);
      expect(thrownBy(() => file.writeBytes(0, B)).code).toBe('read-only');
      expect(thrownBy(() => file.read(Buffer.alloc(2), 0, 2, A.length - 1)).code).toBe('truncated');
    });
  });
});

describe('chunks', () => {
  const ovf = ovfText([{ href: 'a.img', size: A.length, chunkSize: 3000 }]);
  const chunks = Object.entries(chunked('a.img', A, 3000));

  test('are joined by their numbers, with an OVF and without', () => {
    const shuffled = Object.fromEntries(chunks.toReversed());
    expectDisk(ova({ 'vm.ovf': ovf, ...shuffled }), A);
    expectDisk(ova(shuffled), A);
  });

  test.each([0, 1, 2])('a missing one is named (%i)', (index) => {
    const path = ova({ 'vm.ovf': ovf, ...Object.fromEntries(chunks.toSpliced(index, 1)) });
    expectRefused(path, 'not-found', `the chunk a.img.00000000${index} is missing`);
  });

  test.each([1, 2])('a short one is refused (%i)', (index) => {
    const [name, content] = chunks[index];
    const members = { 'vm.ovf': ovf, ...Object.fromEntries(chunks), [name]: content.subarray(1) };
    expectRefused(ova(members), 'corrupt', 'of a.img');
  });

  test('an archive without an OVF that is cut between two of them is refused', () => {
    const path = ova(chunked('a.img', A, 4096));
    fs.truncateSync(path, 512 + 4096);
    expectRefused(path, 'truncated', 'the archive is truncated');
  });
});
