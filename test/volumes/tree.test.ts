import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Slice } from '../../src/disk/slice.js';
import { fileError } from '../../src/errors.js';
import { MiB } from '../../src/units.js';
import { findVolumes } from '../../src/volumes/tree.js';
import { withImage } from '../support/disks.js';
import { tempFolder } from '../support/files.js';
import { emptyFile, emptyImage } from '../support/guest-disk.js';
import { run } from '../support/run.js';
import { openVolumes } from '../support/volumes.js';

const inner = (member, name) => ({
  name,
  type: 'test',
  members: [member],
  size: member.size,
  disk: new Slice(member.disk, name, 0, member.size),
});
const treeOf = (...kinds) =>
  withImage(emptyImage(tempFolder()), {}, (disk) => findVolumes([disk, disk], { kinds }));
const namesIn = ({ volumes }) => volumes.map(({ name }) => name);

test('the partitions of several images have their names and their sector sizes', () => {
  const paths = [512, 4096].map((sectorBytes) => {
    const path = emptyFile(join(tempFolder(), 'disk.img'), 8 * MiB);
    run('fdisk', ['-b', sectorBytes, path], { input: 'g\nn\n2\n\n\nw\n' });
    return path;
  });
  const tree = openVolumes(paths);
  expect(namesIn(tree)).toEqual(['disk', 'disk2', 'part2', 'disk2-part2']);
  expect(
    tree.volumes.slice(2).map(({ disk, members }) => [members[0].name, disk.sectorBytes]),
  ).toEqual([
    ['disk', 512],
    ['disk2', 4096],
  ]);
});

test('a stack without an end stops at a stated depth, and its names are safe and unique', () => {
  const tree = treeOf({
    recognise: (volume) => volume,
    assemble: (members) => ({ volumes: members.map((member) => inner(member, '../a\nb')) }),
  });
  expect(tree.volumes).toHaveLength(2 * 9);
  expect(namesIn(tree).slice(2, 4)).toEqual(['_._a_b', '_._a_b.2']);
  expect(tree.warnings.join()).toContain('8 volumes deep');
});

test('a group waits for a member that lies deeper, and is made without one that never comes', () => {
  const cipher = {
    recognise: (volume) => (volume.name === 'disk2' ? volume : undefined),
    assemble: ([member]) => ({ volumes: [inner(member, 'inside')] }),
  };
  const groupOf = (count) => ({
    recognise: (volume) => (['disk', 'inside'].includes(volume.name) ? volume : undefined),
    assemble: (members, _context, isLastChance) =>
      members.length < count && !isLastChance
        ? { volumes: [], waiting: members }
        : { volumes: [inner(members[0], `${members.length}-of-${count}`)] },
  });
  expect(namesIn(treeOf(cipher, groupOf(2))).slice(2)).toEqual(['inside', '2-of-2']);
  expect(namesIn(treeOf(cipher, groupOf(3))).slice(2)).toEqual(['inside', '2-of-3']);
});

test('bad metadata costs one volume, with a warning', () => {
  const tree = treeOf({
    name: 'label',
    recognise(volume) {
      if (volume.name === 'disk2') throw fileError('corrupt', 'file', 'it is bad.', 'Try this.');
      return volume.name === 'disk' ? volume : undefined;
    },
    assemble: ([member]) => ({ volumes: [inner(member, 'good')] }),
  });
  expect([namesIn(tree).at(-1), tree.warnings]).toEqual([
    'good',
    ['disk2: the label cannot be read: file: it is bad.'],
  ]);
});
