import * as fs from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { MiB } from '../../../src/units.js';
import { A, B, expectDisk, expectRefused, ova, ovfOf } from '../../support/archives.js';
import { expectImage, withImage, writeBytes } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { pack } from './build.js';

test.each([
  ['VirtualBox', 'box-disk001.vmdk', 'vmdk', { 'box.ovf': ovfOf('box-disk001.vmdk') }],
  ['libvirt', 'box.img', 'qcow2', {}],
])('a Vagrant box for %s opens, gzipped or not', (_, name, format, settings) => {
  const folder = memoryFolder();
  const raw = Model.of(A).save(join(folder, 'content.raw'));
  qemuImg('convert', '-f', 'raw', '-O', format, raw, join(folder, name));
  const members = { Vagrantfile: '# Ruby', 'metadata.json': '{}', ...settings, [name]: undefined };
  const tar = fs.readFileSync(pack(folder, members));
  for (const content of [tar, gzipSync(tar)]) {
    fs.writeFileSync(join(folder, 'web.box'), content);
    expectDisk(join(folder, 'web.box'), A);
  }
});

test("an OVF's disk may be a sparse member", () => {
  const folder = memoryFolder();
  const model = new Model(4 * MiB).write(MiB, A);
  model.save(join(folder, 'a.img'));
  const members = { 'vm.ovf': ovfOf('a.img'), 'a.img': undefined };
  const path = pack(folder, members, '--format=gnu', '--sparse');
  expect(fs.statSync(path).size).toBeLessThan(MiB);
  expectImage(path, model);
});

test('the disk of an unpacked OVF is written in place, unless it is gzipped', () => {
  const folder = memoryFolder();
  const files = { 'vm.ovf': ovfOf('a.img', 'b.img.gz'), 'a.img': A, 'b.img.gz': gzipSync(B) };
  for (const [name, content] of Object.entries(files))
    fs.writeFileSync(join(folder, name), content);
  withImage(folder, { disk: 'a.img' }, (disk) => writeBytes(disk, 0, B));
  expect(fs.readFileSync(join(folder, 'a.img'))).toEqual(B);
  expect(withImage(folder, { disk: 'b.img.gz' }, (disk) => disk.writable)).toBe(false);
});

test.each([
  ['larger than 2 MiB', ' '.repeat(2 * MiB)],
  ['cannot be read as XML', '<a>'.repeat(70) + '</a>'.repeat(70)],
])('an OVF past a limit is refused: %s', (words, filler) => {
  const ovf = ovfOf('a.img').replace('Disks', filler);
  expectRefused(ova({ 'vm.ovf': ovf, 'a.img': A }), 'corrupt', words);
});
