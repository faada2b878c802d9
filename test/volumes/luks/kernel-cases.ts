import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB } from '../../../src/units.js';
import { writeBytes } from '../../support/disks.js';
import { Random } from '../../support/random.js';
import { openVolumes } from '../../support/volumes.js';
import { fastArgon2, luksFile, PASSPHRASE } from './build.js';

const SIZE = 64 * KiB;
const KINDS = {
  'luks2-xts-4096': { sectorBytes: 4096, kdf: fastArgon2() },
  'luks2-essiv-2048': { cipher: 'aes-cbc-essiv:sha256', sectorBytes: 2048 },
  'luks1-xts': { version: 1 },
};

/** cryptsetup makes the headers here, where that is fast. The kernel writes and reads the data. */
const withEach = (command) => `modprobe -a dm-crypt xts cbc essiv
  for name in ${Object.keys(KINDS).join(' ')}; do
    cryptsetup open --key-file key $name.img $name; ${command}; dmsetup remove --retry $name
  done`;

export const cases = [
  {
    name: 'LUKS',
    prepare(folder) {
      fs.writeFileSync(join(folder, 'key'), PASSPHRASE);
      fs.writeFileSync(join(folder, 'theirs'), new Random('theirs').bytes(SIZE));
      for (const [name, options] of Object.entries(KINDS))
        luksFile(join(folder, `${name}.img`), { ...options, content: Buffer.alloc(SIZE) });
    },
    make: withEach('cat theirs > /dev/mapper/$name'),
    examine(folder) {
      const theirs = fs.readFileSync(join(folder, 'theirs'));
      const ours = Buffer.from(theirs).fill('ours', 700, 20_001).fill(0, 30_003, 50_000);
      fs.writeFileSync(join(folder, 'ours'), ours);
      for (const name of Object.keys(KINDS)) {
        const { named, close } = openVolumes(join(folder, `${name}.img`), { keys: [PASSPHRASE] });
        const { disk } = named('disk-unlocked');
        expect(readBytes(disk, 0, disk.size).equals(theirs), name).toBe(true);
        writeBytes(disk, 700, ours.subarray(700, 20_001));
        disk.zero(30_003, 50_000 - 30_003, 'keep');
        close();
      }
    },
    verify: withEach('cmp ours /dev/mapper/$name'),
  },
];
