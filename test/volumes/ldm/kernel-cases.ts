import * as fs from 'node:fs';
import { join } from 'node:path';
import { writeBytes } from '../../support/disks.js';
import { Random } from '../../support/random.js';
import { openVolumes } from '../../support/volumes.js';
import { expectBytes } from '../lvm/expectations.js';
import { CHUNK, everyKind, GROUP_NAME } from './build.js';

const WRITABLE = ['Simple', 'Spanned', 'Striped'];
const ALL = [...WRITABLE, 'Mirrored', 'Raid'];
const DISKS = ['1.img', '2.img', '3.img', '4.img'];
const DEVICE = `/dev/mapper/ldm_vol_${GROUP_NAME}_$name`;

const withVolumes = (script) => `modprobe -a dm-raid raid1 raid456
  loops=$(for file in ?.img; do losetup -f --show $file; done)
  devices=$(printf -- '-d %s ' $loops)
  ldmtool $devices create all
  ${script}
  ldmtool $devices remove all; losetup -d $loops`;

export const cases = [
  {
    name: 'a group of dynamic disks that ldmtool has mapped',
    prepare(folder) {
      everyKind().save(folder);
      fs.writeFileSync(join(folder, 'noise'), new Random('LDM noise').bytes(13 * CHUNK));
    },
    make: withVolumes(`for name in ${ALL.join(' ')}; do
        dd if=noise of=${DEVICE} bs=16k seek=5 conv=fsync,nocreat status=none
        cat ${DEVICE} > $name.kernel
      done`),
    examine(folder) {
      const open = (names) => openVolumes(names.map((name) => join(folder, name)));
      const kernelBytes = (name) => fs.readFileSync(join(folder, `${name}.kernel`));
      for (const missing of DISKS) {
        const degraded = open(DISKS.filter((name) => name !== missing));
        for (const name of ['Mirrored', 'Raid'])
          expectBytes(degraded.named(`ldm-${name}`), kernelBytes(name));
        degraded.close();
      }
      const tree = open(DISKS.toReversed());
      for (const name of ALL) expectBytes(tree.named(`ldm-${name}`), kernelBytes(name));
      for (const name of WRITABLE) {
        const { disk } = tree.named(`ldm-${name}`);
        const [expected, ours] = [kernelBytes(name), new Random(`to ${name}`).bytes(20 * CHUNK)];
        writeBytes(disk, 777, ours);
        disk.zero(4 * CHUNK + 512, 5 * CHUNK, 'punch');
        ours.copy(expected, 777);
        expected.fill(0, 4 * CHUNK + 512, 9 * CHUNK + 512);
        fs.writeFileSync(join(folder, `${name}.kernel`), expected);
      }
      tree.close();
    },
    verify: withVolumes(`for name in ${ALL.join(' ')}; do cmp ${DEVICE} $name.kernel; done`),
  },
];
