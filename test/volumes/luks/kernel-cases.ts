import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, MiB } from '../../../src/units.js';
import { writeBytes } from '../../support/disks.js';
import { Random } from '../../support/random.js';
import { openVolumes } from '../../support/volumes.js';
import { FAST_PBKDF2, fastArgon2, luksFile, PASSPHRASE } from './build.js';

const SIZE = 64 * KiB;
const KINDS = {
  'luks2-xts-4096': { sectorBytes: 4096, kdf: fastArgon2() },
  'luks2-essiv-2048': { cipher: 'aes-cbc-essiv:sha256', sectorBytes: 2048 },
  'luks1-xts': { version: 1 },
};
/** OpenSSL has no such XTS. So it tests our portable code, and only the machine can format it. */
const XTS_192 = 'luks1-xts-192';
const NAMES = [...Object.keys(KINDS), XTS_192];

/** cryptsetup makes most headers here, where that is fast. The kernel writes and reads the data. */
const withEach = (command) => `for name in ${NAMES.join(' ')}; do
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
    make: `modprobe -a dm-crypt xts cbc essiv; truncate -s ${2 * MiB + SIZE} ${XTS_192}.img
      cryptsetup -q luksFormat --type luks1 -s 384 --key-file key ${FAST_PBKDF2.join(' ')} ${XTS_192}.img
      ${withEach('cat theirs > /dev/mapper/$name')}`,
    examine(folder) {
      const theirs = fs.readFileSync(join(folder, 'theirs'));
      const ours = Buffer.from(theirs).fill('ours', 700, 20_001).fill(0, 30_003, 50_000);
      fs.writeFileSync(join(folder, 'ours'), ours);
      for (const name of NAMES) {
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
