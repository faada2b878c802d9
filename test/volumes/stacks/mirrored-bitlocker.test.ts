// The start of a mirror shows through each half, where BitLocker would pass for a volume of its own.
import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, MiB } from '../../../src/units.js';
import { findVolumes } from '../../../src/volumes/tree.js';
import { writeBytes } from '../../support/disks.js';
import { patchFile } from '../../support/files.js';
import { keychainOf } from '../../support/volumes.js';
import { bitLockerVolume, KEY_FILE } from '../bitlocker/build.js';
import { Group } from '../ldm/build.js';
import { expectBytes, expectReadOnly } from '../lvm/expectations.js';
import { membersOf, placesIn } from '../md/build.js';
import { MemoryDisk } from '../shared/memory-disk.js';
import { blankDisk, sfdisk } from '../tables.js';

const { bytes: ENCRYPTED, content: PLAIN } = bitLockerVolume();
const NEW = Buffer.from('new');

function unlockedOn(images) {
  const disks = images.map((image) => new MemoryDisk(image));
  const { volumes } = findVolumes(disks, { keys: keychainOf(KEY_FILE) });
  return volumes.filter(({ type }) => type === 'crypt');
}

function onlyUnlockedOn(images, name) {
  const all = unlockedOn(images);
  expect(all.map((volume) => volume.name)).toEqual([name]);
  expectBytes(all[0], PLAIN);
  return all[0];
}

function expectWritable(images, name) {
  const offset = PLAIN.length - 16 * KiB;
  writeBytes(onlyUnlockedOn(images, name).disk, offset, NEW);
  expect(readBytes(unlockedOn(images)[0].disk, offset, NEW.length)).toEqual(NEW);
}

describe.for(['mbr', 'gpt'])('BitLocker on dynamic disks with %s', (table) => {
  const groupOf = (kind, on) => new Group([table, table], { V: { kind, on, content: ENCRYPTED } });
  const imagesOf = ({ disks }) => disks.map(({ image }) => image);

  /** Windows keeps a partition of an ordinary type over a volume that it starts from. */
  function bootMirror() {
    const group = groupOf('mirrored', [0, 1]);
    for (const disk of group.disks)
      disk.partition([
        ['basic', 0, ENCRYPTED.length],
        ['dynamic', ENCRYPTED.length, 64 * KiB],
      ]);
    return group;
  }

  test.for([
    ['simple', 'spanned', [0]],
    ['spanned', 'spanned', [1, 0]],
    ['striped', 'striped', [0, 1]],
  ])('opens once, for writing, on a %s volume', ([, kind, on]) => {
    expectWritable(imagesOf(groupOf(kind, on)), 'ldm-V-unlocked');
  });

  test('is read-only on a mirror, and on either half of it', () => {
    for (const images of [groupOf('mirrored', [0, 1]), bootMirror()].map(imagesOf))
      for (const given of [images, [images[0]], [images[1]]])
        expectReadOnly(onlyUnlockedOn(given, 'ldm-V-unlocked'), /mirror/);
  });

  test.for(
    Object.entries({
      'its database': ({ disks: [disk] }) => disk.sector(disk.configOffset).fill(0),
      'every header': ({ disks: [disk] }) =>
        disk.headerOffsets.forEach((offset) => disk.sector(offset).fill(0)),
      'the record of its extent': ({ disks: [{ image }] }) => {
        const at = image.indexOf('Disk1-01');
        image.fill(0, image.lastIndexOf('VBLK', at) + 8, at + 8);
      },
    }),
  )('is not opened on the boot partition of a half that has lost %s', ([, damage]) => {
    const group = bootMirror();
    damage(group);
    expect(unlockedOn([group.disks[0].image]).map(({ name }) => name)).toEqual([]);
    expectReadOnly(onlyUnlockedOn(imagesOf(group), 'ldm-V-unlocked'), /mirror/);
  });
});

describe.for(['0.90', '1.0', '1.2'])('BitLocker on md RAID 1 with metadata %s', (version) => {
  function inPartition(content) {
    const path = sfdisk(
      blankDisk(2 * MiB),
      `label: dos\nstart=2048,size=${content.length / 512},type=7\n`,
    );
    patchFile(path, MiB, content);
    return fs.readFileSync(path);
  }
  const mirrorOf = (content, change = () => {}) => {
    const images = membersOf({ version, name: 'guest:0', content });
    images.forEach(change);
    return images;
  };

  describe.for([
    ['of whole disks', (change) => mirrorOf(ENCRYPTED, change), 'md-0'],
    ['of partitions', (change) => mirrorOf(ENCRYPTED, change).map(inPartition), 'md-0'],
    ['with a table', (change) => mirrorOf(inPartition(ENCRYPTED), change), 'md-0-part1'],
  ])('%s', ([, build, holder]) => {
    test('is written to both members, and to none if one is missing', () => {
      const images = build();
      for (const image of images)
        expect(onlyUnlockedOn([image], `${holder}-unlocked`).disk.writable).toBe(false);
      const before = images.map((image) => Buffer.from(image));
      const offset = PLAIN.length - 16 * KiB;
      writeBytes(onlyUnlockedOn(images, `${holder}-unlocked`).disk, offset, NEW);
      for (const [index, image] of images.entries()) {
        expect(image.equals(before[index])).toBe(false);
        expect(readBytes(unlockedOn([image])[0].disk, offset, NEW.length)).toEqual(NEW);
      }
    });

    test('is not opened on a member whose superblock is damaged', () => {
      const images = build((image) => image[placesIn(image, version).at + 200]++);
      expect(unlockedOn(images).map(({ name }) => name)).toEqual([]);
    });
  });
});
