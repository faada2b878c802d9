import { join } from 'node:path';
import { expect } from 'vitest';
import { MiB } from '../../../src/units.js';
import { emptyFile } from '../../support/guest-disk.js';
import { openVolumes } from '../../support/volumes.js';
import { blkid, ext4At, sfdisk } from '../tables.js';

export const cases = [
  {
    name: 'a half of a mirror that mdadm made',
    prepare(folder) {
      const [old, whole] = ['0.90', '1.0'].map((name) => emptyFile(join(folder, name), 4 * MiB));
      ext4At(old, 0, 2 * MiB);
      sfdisk(whole, 'label: dos\nstart=1MiB,size=1MiB\n');
    },
    make: `modprobe raid1
      for version in 0.90 1.0; do
        loop=$(losetup -f --show $version)
        mdadm --create /dev/md7 --run --level 1 --raid-devices 2 --metadata $version $loop missing
        mdadm --stop /dev/md7; losetup -d $loop
      done`,
    examine(folder) {
      const [old, whole] = ['0.90', '1.0'].map((name) => {
        const tree = openVolumes(join(folder, name), { format: 'raw' });
        const { type, label, uuid } = tree.named('disk').signature;
        expect({ type, label, uuid }).toEqual({
          ...blkid(join(folder, name)),
          type: 'linux_raid_member',
        });
        return tree;
      });
      expect(old.named('disk').signature.showsThrough.type).toBe('ext4');
      expect(whole.volumes.at(-1).partition.number).toBe(1);
      expect(whole.volumes.at(-1).disk.writable).toBe(false);
    },
  },
];
