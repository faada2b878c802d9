import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB } from '../../../src/units.js';
import { writeBytes } from '../../support/disks.js';
import { Random } from '../../support/random.js';
import { openVolumes } from '../../support/volumes.js';
import { bitLockerVolume, KEY_FILE } from './build.js';

const KINDS = {
  'xts-128': {},
  'xts-256': { sectorBytes: 4096 },
  'cbc-128': { sectorBytes: 4096 },
  'cbc-256': { toGo: true },
  'elephant-128': {},
  'elephant-256': { sectorBytes: 4096 },
};

/** A startup key needs no stretching, which is slow in the machine. */
const withEach = (command) => `for name in ${Object.keys(KINDS).join(' ')}; do
    cryptsetup open --type bitlk --key-file key.bek $name.img $name; ${command}
    dmsetup remove --retry $name
  done`;

/** Random bytes, but zeros where BitLocker keeps its own. */
function contentOf(name) {
  return bitLockerVolume({ content: new Random(name).bytes(512 * KiB) }).content;
}

export const cases = [
  {
    name: 'BitLocker',
    prepare(folder) {
      fs.writeFileSync(join(folder, 'key.bek'), KEY_FILE);
      for (const name of ['built', 'theirs']) fs.writeFileSync(join(folder, name), contentOf(name));
      const content = contentOf('built');
      for (const [method, options] of Object.entries(KINDS)) {
        const { bytes } = bitLockerVolume({ method, content, ...options });
        fs.writeFileSync(join(folder, `${method}.img`), bytes);
      }
    },
    make: `modprobe -a dm-crypt dm-zero xts cbc ecb
      ${withEach('cmp built /dev/mapper/$name; cat theirs > /dev/mapper/$name')}`,
    examine(folder) {
      const [theirs, fresh] = [contentOf('theirs'), contentOf('ours')];
      // From within the moved sectors, and across all that is reserved.
      const [start, end] = [700, 400_001];
      const ours = Buffer.from(theirs);
      fresh.copy(ours, start, start, end);
      ours.fill(0, 150_003, 270_000);
      fs.writeFileSync(join(folder, 'ours'), ours);
      for (const name of Object.keys(KINDS)) {
        const { named, close } = openVolumes(join(folder, `${name}.img`), { keys: [KEY_FILE] });
        const { disk } = named('disk-unlocked');
        expect(readBytes(disk, 0, disk.size).equals(theirs), name).toBe(true);
        writeBytes(disk, start, fresh.subarray(start, end));
        disk.zero(150_003, 270_000 - 150_003, 'keep');
        close();
      }
    },
    verify: withEach('cmp ours /dev/mapper/$name'),
  },
];
