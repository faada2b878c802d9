import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../../src/units.js';
import { writeBytes } from '../../support/disks.js';
import { diskUsage, memoryFolder, patchFile, peek, tempFolder } from '../../support/files.js';
import { emptyFile } from '../../support/guest-disk.js';
import { lacksRoot } from '../../support/mounts.js';
import { qemuImg } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { openVolumes } from '../../support/volumes.js';
import { buildGroup, piecesOf, withLvm } from './build.js';
import { expectBytes } from './expectations.js';
import { groupImages, linear, save, volume } from './synthetic.js';

const random = new Random('LVM tools');

function fill(pieces) {
  const parts = pieces.map(({ size }) => random.bytes(size));
  for (const [index, { path, offset }] of pieces.entries()) patchFile(path, offset, parts[index]);
  return Buffer.concat(parts);
}

describe.skipIf(lacksRoot)("with LVM's own tools (needs root)", () => {
  test('a volume over two disks lies where LVM says, for reading and writing', () => {
    const folder = tempFolder();
    const places = [
      emptyFile(join(folder, 'a.img'), 4 * MiB),
      { path: emptyFile(join(folder, 'b.img'), 5 * MiB), offset: 0, size: 4 * MiB },
    ];
    const { pieces } = buildGroup(folder, { volumes: { swap: MiB, root: 4 * MiB }, places });
    const content = fill(pieces.root);
    const root = openVolumes([places[1].path, places[0]]).named('my--vg-root');
    expectBytes(root, content);
    writeBytes(root.disk, 0, content.reverse());
    const stored = pieces.root.map(({ path, offset, size }) => peek(path, offset, size));
    expect(Buffer.concat(stored).equals(content)).toBe(true);
  });

  test('a discard gives space back to a qcow2 image', () => {
    const folder = tempFolder();
    const { path, pieces } = buildGroup(folder);
    fill(pieces.root);
    const image = join(folder, 'disk.qcow2');
    qemuImg('convert', '-O', 'qcow2', path, image);
    const { named, close } = openVolumes(image);
    named('my--vg-root').disk.zero(0, 8 * MiB, 'punch');
    close();
    expect(diskUsage(image)).toBeLessThan(MiB);
    qemuImg('check', image);
    expectBytes(openVolumes(image).named('my--vg-root'), Buffer.alloc(8 * MiB));
  });

  test('a ring that LVM has wrapped is read, behind a label in the last sector', () => {
    const folder = memoryFolder();
    const path = emptyFile(join(folder, 'disk.img'), 4 * MiB);
    const wraps = () => {
      const [size, offset, length] = new BigUint64Array(
        Uint8Array.from(peek(path, 4096 + 32, 24)).buffer,
      );
      return offset + length > size;
    };
    const pieces = withLvm(folder, [path], (lvm, devices) => {
      const small = ['--metadatasize=32k', '--dataalignment=4k', '--pvmetadatacopies=1'];
      lvm('pvcreate', '--labelsector=3', ...small, ...devices);
      lvm('vgcreate', '-s', '1m', 'vg', ...devices);
      const tags = Array.from({ length: 9 }, (_, at) => `--addtag=${at}${'t'.repeat(999)}`);
      lvm('lvcreate', '-an', '-Zn', '-L2m', '-n', 'lv', ...tags, 'vg');
      for (let count = 0; count < 20 && !wraps(); count++)
        lvm('vgchange', `--addtag=${count}`, 'vg');
      return piecesOf(lvm, devices, [path]);
    });
    expect(wraps()).toBe(true);
    const content = fill(pieces.lv);
    expectBytes(openVolumes(path).named('vg-lv'), content);
  });

  test('LVM reads the groups that the other tests write', () => {
    const folder = memoryFolder();
    const volumes = { lv: volume([linear(2, 'pv1', 9), linear(1, 'pv0', 3)]) };
    const images = groupImages(volumes, { physical: [{}, {}], copies: 2 });
    // LVM passes over smaller disks.
    const paths = save(
      folder,
      images.map((image) => Buffer.concat([image], 2 * MiB)),
    );
    const pieces = withLvm(folder, paths, (lvm, devices) => piecesOf(lvm, devices, paths));
    expect(pieces.lv).toHaveLength(2);
    const content = fill(pieces.lv);
    expectBytes(openVolumes(paths).named('vg-lv'), content);
  });
});
