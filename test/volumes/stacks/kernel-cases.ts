// Whole stacks that cryptsetup and LVM make under the kernel, which we then use as a user would.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { MiB } from '../../../src/units.js';
import { emptyFile } from '../../support/guest-disk.js';
import { imgmount } from '../../support/mounts.js';
import { Random } from '../../support/random.js';
import { FAST_PBKDF2, PASSPHRASE } from '../luks/build.js';

const CONFIG = `
  global { use_lvmpolld = 0 notify_dbus = 0 }
  devices { obtain_device_list_from_udev = 0 hints = "none" filter = ["a|^/dev/(loop|mapper)|", "r|.*|"] }
  activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
  backup { backup = 0 archive = 0 }`;
const START = `modprobe -a dm-crypt xts; export LVM_SYSTEM_DIR=$PWD LVM_SUPPRESS_FD_WARNINGS=1
  A=$(losetup -f --show a.img) B=$(losetup -f --show b.img)`;
const FORMAT = `cryptsetup luksFormat -q --key-file key --offset 2048 ${FAST_PBKDF2.join(' ')}`;
const OPEN = 'cryptsetup open --key-file key';

function stack({ name, build, activate, release, device, volume }) {
  const end = `${release}; losetup -d $A $B`;
  return {
    name,
    prepare(folder) {
      fs.writeFileSync(join(folder, 'lvm.conf'), CONFIG);
      fs.writeFileSync(join(folder, 'key'), PASSPHRASE);
      for (const who of ['theirs', 'ours'])
        fs.writeFileSync(join(folder, who), new Random(who).bytes(MiB));
      for (const disk of ['a.img', 'b.img']) emptyFile(join(folder, disk), 8 * MiB);
    },
    make: `${START}; ${build}
      mkfs.ext4 -q ${device}; debugfs -w -R 'write theirs theirs' ${device}
      cat ${device} > whole; ${end}`,
    examine(folder) {
      const at = (file) => join(folder, file);
      const script = `cmp "$0" "$1/whole" && debugfs -w -R "write $1/ours ours" "$0" && cp "$0" "$1/whole" && echo same`;
      const flags = ['--with', at('b.img'), '--key-file', at('key')];
      expect(
        imgmount('exec', at('a.img'), ...flags, '--', 'sh', '-c', script, volume, folder),
      ).toMatch(/same\n$/);
    },
    verify: `${START}; ${activate}
      cmp whole ${device}; e2fsck -fn ${device}
      for who in ours theirs; do debugfs -R "cat $who" ${device} | cmp $who; done; ${end}`,
  };
}

export const cases = [
  stack({
    name: 'LVM on LUKS',
    build: `${FORMAT} --sector-size 512 $A; ${FORMAT} --sector-size 512 --cipher aes-xts-plain --key-size 256 $B
      ${OPEN} $A one; ${OPEN} $B two
      vgcreate -s 1m my-vg /dev/mapper/one /dev/mapper/two; lvcreate -Zn -L 4m -i 2 -n root my-vg`,
    activate: `${OPEN} $A one; ${OPEN} $B two; vgchange -ay my-vg`,
    release: 'vgchange -an my-vg; dmsetup remove --retry one two',
    device: '/dev/mapper/my--vg-root',
    volume: '{my-vg/root}',
  }),
  stack({
    name: 'LUKS on LVM',
    build: `vgcreate -s 1m vault $A $B; lvcreate -Zn -l 5 -n home vault $B:3-4 $A:1-3
      ${FORMAT} --sector-size 4096 /dev/mapper/vault-home; ${OPEN} /dev/mapper/vault-home home`,
    activate: `vgchange -ay vault; ${OPEN} /dev/mapper/vault-home home`,
    release: 'dmsetup remove --retry home; vgchange -an vault',
    device: '/dev/mapper/home',
    volume: '{vault-home-unlocked}',
  }),
];
