import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { MiB } from '../../../src/units.js';
import { writeBytes } from '../../support/disks.js';
import { emptyFile } from '../../support/guest-disk.js';
import { openVolumes } from '../../support/volumes.js';
import { put } from '../signatures/crafted.js';
import {
  contentsAt,
  ext4At,
  parted,
  sectorsOf,
  twoBsds,
  writeAppleMap,
  writeDisklabel,
  writeRecord,
} from '../tables.js';

const VTOC_MAGIC = '\xee\xde\x0d\x60';

/** Linux numbers the parts of these before NetBSD's, and we show only NetBSD's. */
function crowded(path) {
  writeRecord(path, 0, [
    [0xbf, 2048, 2048],
    [0x63, 4096, 2048],
    [0x81, 6144, 2048],
    [0xa9, 8192, 4096],
  ]);
  put(path, 2049 * 512, { 12: `${VTOC_MAGIC}\x01`, 30: '\x10', 80: '\x08', [80 + 12 * 9]: '\x08' });
  put(path, (4096 + 29) * 512, {
    4: '\x0d\x60\x5e\xca',
    156: VTOC_MAGIC,
    216: '\x05',
    228: '\x02\0\0\0\0\x11\0\0\x08',
  });
  writeRecord(path, 6144 * 512, [
    [0x81, 6200, 8],
    [0x81, 6208, 8],
  ]);
  writeDisklabel(path, 8193 * 512, [
    [7, 8256, 1024],
    [1, 9280, 0],
    [0, 8192, 4096],
    [7, 10240, 1024],
  ]);
}

/** The second table's third entry fits the container but not its link, and its fourth fits both. */
function strayLogicals(path) {
  writeRecord(path, 0, [[0x0f, 2048, 12288]]);
  writeRecord(path, 2048 * 512, [
    [0x83, 64, 1024],
    [0x05, 2560, 2048],
  ]);
  writeRecord(path, 4608 * 512, [
    [0x83, 64, 1024],
    [0, 0, 0],
    [0x83, 4096, 512],
    [0x83, 1536, 512],
  ]);
}

/** Each has its sector size, its maker, and the numbers that only Linux shows. */
const DISKS = {
  'two-bsds': [512, twoBsds, [2]],
  crowded: [512, crowded, [5, 6, 7, 8, 9]],
  stray: [512, strayLogicals, [1]],
  osf: [
    512,
    (path) =>
      writeDisklabel(path, 64, [
        [8, 2048, 2048],
        [0, 0, 0],
        [0, 0, 16384],
        [1, 4096, 512],
      ]),
    [],
  ],
  parted: [
    512,
    (path) => parted(path, 'mklabel mac mkpart a hfs+ 1MiB 3MiB mkpart b ext2 4MiB 5MiB'),
    [],
  ],
  disc: [
    512,
    (path) =>
      writeAppleMap(path, 2048, [
        ['Apple_partition_map', 1, 15],
        ['Apple_Void', 0, 0],
        ['Apple_HFS', 16, 512],
      ]),
    [],
  ],
  primary: [2048, (path) => ext4At(writeRecord(path, 0, [[0x83, 512, 1024]]), MiB, 2 * MiB), []],
  logical: [
    4096,
    (path) => writeRecord(writeRecord(path, 0, [[0x05, 256, 1024]]), MiB, [[0x83, 256, 512]]),
    [1],
  ],
};
const NAMES = Object.entries(DISKS).map(([name, [sectorBytes]]) => `${name}:${sectorBytes}`);

export const cases = [
  {
    name: 'each kind of MBR, BSD disklabel and Apple map',
    prepare(folder) {
      for (const [name, [, write]] of Object.entries(DISKS))
        write(emptyFile(join(folder, name), 8 * MiB));
    },
    make: `for disk in ${NAMES.join(' ')}; do
        loop=$(losetup -fP --show -b \${disk#*:} \${disk%:*}); loops="$loops $loop"
        for part in /sys/class/block/\${loop#/dev/}p*; do
          read number < $part/partition; read start < $part/start; read size < $part/size
          echo $number $start $size >> \${disk%:*}.seen
        done
      done; losetup -d $loops`,
    examine(folder) {
      for (const [name, [sectorBytes, , onlyLinux]] of Object.entries(DISKS)) {
        const seen = fs
          .readFileSync(join(folder, `${name}.seen`), 'utf8')
          .trim()
          .split('\n')
          .map((line) => line.split(' ').map(Number))
          .sort(([a], [b]) => a - b);
        const contents = contentsAt(join(folder, name));
        expect(contents, name).toMatchObject({ sectorBytes, warnings: [] });
        expect(sectorsOf(contents), name).toEqual(
          seen.filter(([number]) => !onlyLinux.includes(number)),
        );
      }
      writeBytes(
        openVolumes(join(folder, 'two-bsds')).named('part10').disk,
        0,
        Buffer.from('ours\n'),
      );
    },
    verify: `loop=$(losetup -fP --show two-bsds)
      read word < \${loop}p10; [ "$word" = ours ]; losetup -d $loop`,
  },
];
