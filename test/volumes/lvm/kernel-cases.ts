import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, MiB } from '../../../src/units.js';
import { thrownBy, writeBytes } from '../../support/disks.js';
import { fingerprint } from '../../support/files.js';
import { emptyFile } from '../../support/guest-disk.js';
import { EFFORT, Random } from '../../support/random.js';
import { openVolumes } from '../../support/volumes.js';
import { expectBytes, expectProblem, expectReadOnly } from './expectations.js';

const CONFIG = `
  global { thin_check_executable = "" cache_check_executable = "" use_lvmpolld = 0 notify_dbus = 0 }
  devices { obtain_device_list_from_udev = 0 hints = "none" filter = ["a|^/dev/loop|", "r|.*|"] }
  activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
  backup { backup = 0 archive = 0 }`;
const DISKS = ['a.img', 'b.img', 'c.img'];

// `put VOLUME SKIP SEEK COUNT` writes noise, in blocks of 4 KiB. `keep` saves what the kernel reads.
// `each` runs many of LVM's commands in one process, as starting one is slow.
const START = `export LVM_SYSTEM_DIR=$PWD LVM_SUPPRESS_FD_WARNINGS=1
  A=$(losetup -f --show a.img) B=$(losetup -f --show b.img) C=$(losetup -f --show c.img)
  put() { dd if=noise of=/dev/mapper/g-$1 bs=4k skip=$2 seek=$3 count=$4 conv=fsync status=none; }
  each() { printf '%s\\n' "$@" | lvm; }
  keep() { for name; do cat /dev/mapper/g-$name > $name.kernel; done; }
  synced() { until dmsetup status g-$1 | grep -Eq ' ([0-9]+)/\\1 '; do sleep 0.1; done; }`;
const END = 'vgchange -an g; losetup -d $A $B $C';

function prepare(folder) {
  fs.writeFileSync(join(folder, 'lvm.conf'), CONFIG);
  fs.writeFileSync(join(folder, 'noise'), new Random('LVM noise').bytes(4 * MiB));
  for (const name of DISKS) emptyFile(join(folder, name), 32 * MiB);
}

const open = (folder, names = DISKS) => openVolumes(names.map((name) => join(folder, name)));
const logicalNames = ({ volumes }) =>
  volumes.flatMap(({ type, name }) => (type === 'lvm' ? name.slice(2) : [])).sort();

/** Without a `reason`, it must be writable. */
function expectKernelBytes(folder, tree, name, reason) {
  const volume = tree.named(`g-${name}`);
  expectBytes(volume, fs.readFileSync(join(folder, `${name}.kernel`)));
  if (reason) expectReadOnly(volume, reason);
  else expect(volume.disk.writable, name).toBe(true);
}

const writable = {
  name: 'LVM with linear, striped and RAID 0 volumes',
  prepare,
  make: `${START}; modprobe -a dm-raid raid0
    each "vgcreate -s 256k g $A $B $C" \\
      "lvcreate -Zn -l 7 -n linear g $B:9-10 $A:20-22 $C:3-4" \\
      "lvcreate -Zn -l 6 -i 3 -I 16k -n striped g $C $A $B" "lvextend -l +2 -i 2 -I 8k g/striped" \\
      "lvcreate -Zn -l 4 --type raid0 -i 2 -I 32k -n raid0 g"
    put linear 0 0 448; put striped 100 0 512; put raid0 300 0 256
    keep linear striped raid0; ${END}`,
  examine(folder) {
    const tree = open(folder, DISKS.toReversed());
    expect([logicalNames(tree), tree.warnings]).toEqual([['linear', 'raid0', 'striped'], []]);
    const random = new Random('LVM writes');
    for (const name of logicalNames(tree)) {
      expectKernelBytes(folder, tree, name);
      const { disk } = tree.named(`g-${name}`);
      const ours = random.bytes(disk.size);
      writeBytes(disk, 0, ours);
      const [offset, length] = [100 * KiB + 3, disk.size - 700 * KiB];
      disk.zero(offset, length, 'punch');
      fs.writeFileSync(join(folder, `${name}.ours`), ours.fill(0, offset, offset + length));
    }
  },
  verify: `${START}; vgchange -ay g
    for name in linear striped raid0; do cmp /dev/mapper/g-$name $name.ours; done; ${END}`,
};

const snapshots = {
  name: 'LVM with thin volumes and snapshots',
  prepare,
  // Every other block of "thin" is written, so that its tree has more than one level.
  make: `${START}; modprobe -a dm-thin-pool dm-snapshot dm-zero
    each "vgcreate -s 256k g $A $B $C" "lvcreate -Zn -L 2m -n origin g" \\
      "lvcreate -Zn -L 1m -n merging g" "lvcreate -Zn -L 768k -n outside g" \\
      "lvcreate -T -L 20m -c 64k --poolmetadataspare n g/pool -V 40m -n thin"
    put origin 0 0 512; put merging 0 0 256; put outside 9 0 192; put thin 0 3 100; keep outside
    dd if=noise of=/dev/mapper/g-thin bs=64k seek=200 count=64 status=none
    perl -e 'open F, "+<", "/dev/mapper/g-thin"; seek F, $_ << 17, 0 and print F $_ for 0..240'
    each "lvcreate -s -L 2m -n classic g/origin" "lvcreate -s -L 256k -n overflowed g/origin" \\
      "lvcreate -s -L 512k -n merged g/merging" "lvcreate --type snapshot -L 256k -V 1m -n sparse g" \\
      "lvcreate -s -kn -n copy g/thin" "lvchange -an -pr g/outside" \\
      "lvcreate -s --thinpool pool -n inside g/outside" "lvextend -L 2m g/inside"
    put origin 500 10 300; put classic 7 400 9; put merging 600 5 50; put merged 700 100 3
    put sparse 1 77 2; put copy 200 50 40; put thin 300 9000 20; put inside 0 40 3
    keep origin classic sparse thin copy inside merged; mv merged.kernel merging.kernel
    each "vgchange -an g" "lvconvert --merge g/merged"; losetup -d $A $B $C`,
  examine(folder) {
    const before = fingerprint(folder);
    const tree = open(folder);
    const reasons = {
      origin: /has a snapshot/,
      classic: /is a snapshot/,
      sparse: /is a snapshot/,
      merging: /being merged/,
      thin: /is thin/,
      copy: /is thin/,
      inside: /is thin/,
      outside: /part of inside/,
    };
    expect(logicalNames(tree)).toEqual([...Object.keys(reasons), 'overflowed'].sort());
    for (const [name, reason] of Object.entries(reasons))
      expectKernelBytes(folder, tree, name, reason);
    expectProblem(tree.named('g-overflowed'), /invalid/);
    tree.close();
    expect(fingerprint(folder)).toEqual(before);
  },
};

const mirrors = {
  name: 'LVM with mirrors, some of them stale',
  prepare,
  // "stale" is written while its first leg is away, and "growing" cannot finish its second.
  make: `${START}; modprobe -a dm-mirror dm-raid raid1
    each "vgcreate -s 256k g $A $B $C" "lvcreate -Zn -L 1m --type mirror -m 1 -n mirror g $A $B $C" \\
      "lvcreate -Zn -L 1m --type raid1 -m 1 -n raid g $A $B" \\
      "lvcreate -Zn -L 1m --type raid1 -m 1 -n stale g $A $B" "lvcreate -Zn -L 16m -n growing g $A"
    for name in mirror raid stale; do put $name 50 0 256; synced $name; done
    put growing 0 3000 1024; keep mirror raid growing
    limit() { echo $1 > /proc/sys/dev/raid/speed_limit_min; echo $2 > /proc/sys/dev/raid/speed_limit_max; }
    limit 1 1; each "lvconvert -y --type raid1 -m 1 g/growing $C" "vgchange -an g"; limit 1000 200000
    lvchange -ay --devices $B,$C g/stale; put stale 600 8 100; keep stale
    lvchange -an --devices $B,$C g/stale; losetup -d $A $B $C`,
  examine(folder) {
    const all = open(folder);
    expect(logicalNames(all)).toEqual(['growing', 'mirror', 'raid', 'stale']);
    for (const name of logicalNames(all)) expectKernelBytes(folder, all, name, /mirrored/);
    expect(all.warnings).toEqual([
      expect.stringMatching(/g\/stale is read from 1 of its 2 legs.*stale_rimage_0 is out of date/),
      expect.stringMatching(/g\/growing is read from 1 of its 2 legs.*growing_rimage_1/),
    ]);
    all.close();

    const withoutFirst = open(folder, ['b.img', 'c.img']);
    for (const name of ['mirror', 'raid', 'stale'])
      expectKernelBytes(folder, withoutFirst, name, /mirrored/);
    expectProblem(withoutFirst.named('g-growing'), /missing.*--with/);
  },
};

const inTransit = {
  name: 'LVM with dirty caches and an unfinished pvmove',
  prepare,
  // The move is stopped once it has recorded a segment, and the volume is written after that.
  make: `${START}; modprobe -a dm-cache dm-cache-smq dm-writecache dm-mirror
    pool="-L 2m --poolmetadatasize 2m --poolmetadataspare n -c 32k --cachemetadataformat 1"
    each "vgcreate -s 256k g $A $B $C" "lvcreate -Zn -L 1m -n pooled g $A" \\
      "lvcreate -Zn -L 1m -n single g $A" "lvcreate -Zn -L 1m -n written g $A" \\
      "lvcreate -Zn -an -L 8m -n fast1 g $B" "lvcreate -Zn -an -L 4m -n fast2 g $B" \\
      "lvcreate -Zn -l 6 -n moving g $C:0 $C:2 $C:4 $C:6 $C:8 $C:10"
    for name in pooled single written; do put $name 0 0 256; done
    each "lvcreate -y --type cache $pool --cachemode writeback g/pooled $B" \\
      "lvconvert -y --type cache --cachevol fast1 --cachemode writeback g/single" \\
      "lvconvert -y --type writecache --cachevol fast2 g/written"
    for name in pooled single; do dmsetup message g-$name 0 migration_threshold 0; done
    for name in pooled single; do
      for skip in $(seq 100); do
        put $name $skip 32 128; set -- $(dmsetup status g-$name); [ \${14} = 0 ] || break
      done
    done
    put written 300 20 30; put written 400 40 30
    pvmove -i +1 $C $A & mover=$!
    until grep -aq 'extents_moved = 1' c.img; do kill -0 $mover; sleep 0.2; done
    flock /run/lock/lvm/V_g kill -9 $mover; wait $mover || true
    put moving 11 0 384; keep moving pooled single written pooled_corig single_corig written_wcorig
    ${END}`,
  examine(folder) {
    const tree = open(folder);
    expect(logicalNames(tree)).toEqual(['moving', 'pooled', 'single', 'written']);
    for (const originName of ['pooled_corig', 'single_corig', 'written_wcorig']) {
      const [name] = originName.split('_');
      const [kernel, origin] = [name, originName].map((one) =>
        fs.readFileSync(join(folder, `${one}.kernel`)),
      );
      expect(origin.equals(kernel), `${name} has dirty blocks`).toBe(false);
      expectKernelBytes(folder, tree, name, /cached/);
    }
    expectKernelBytes(folder, tree, 'moving', /pvmove/);
    tree.close();

    const withoutCache = open(folder, ['a.img', 'c.img']);
    for (const name of ['pooled', 'single', 'written'])
      expectProblem(withoutCache.named(`g-${name}`), /missing/);
  },
};

/** With the number of stripes. Only a soak makes the rare layouts. */
const RAIDS = {
  ...{ raid4: 2, raid5: 2, raid6: 3, raid10: 2 },
  ...(EFFORT > 1 && {
    ...{ raid5_n: 2, raid5_la: 2, raid5_ra: 2, raid5_rs: 2, raid6_nr: 3, raid6_nc: 3 },
    ...{ raid6_n_6: 3, raid6_la_6: 3, raid6_ra_6: 3, raid6_ls_6: 3, raid6_rs_6: 3 },
  }),
};
const FIVE = [...DISKS, 'd.img', 'e.img'];

const stripedRaids = {
  name: 'LVM with RAID 4, 5, 6 and 10',
  prepare(folder) {
    prepare(folder);
    for (const name of FIVE) emptyFile(join(folder, name), 16 * MiB);
  },
  // "busy" is a copy of the disks from just after a write, when the bitmap still has its bit.
  make: `${START}; modprobe -a dm-raid raid456 raid10
    D=$(losetup -f --show d.img) E=$(losetup -f --show e.img)
    each "vgcreate -s 128k g $A $B $C $D $E" ${Object.entries(RAIDS)
      .map(
        ([type, stripes]) =>
          `"lvcreate -Zn -l ${2 * stripes} --type ${type} -i ${stripes} -I 8k -R 64k -n ${type} g"`,
      )
      .join(' ')}
    ${Object.entries(RAIDS)
      .map(([type, stripes], at) => `synced ${type}; put ${type} ${at} 0 ${64 * stripes}`)
      .join('; ')}
    each "vgchange -an g" "vgchange -ay g"; keep ${Object.keys(RAIDS).join(' ')}
    put raid5 900 0 1; mkdir busy; cp --sparse=always ?.img busy/; put raid5 1 0 1
    ${END} $D $E`,
  examine(folder) {
    for (const missing of [undefined, ...FIVE]) {
      const tree = open(
        folder,
        FIVE.filter((name) => name !== missing),
      );
      for (const name of Object.keys(RAIDS)) expectKernelBytes(folder, tree, name, /power cut/);
      expect(tree.warnings.join()).not.toMatch(/parity/);
      tree.close();
    }
    const two = open(folder, ['a.img', 'd.img', 'e.img']);
    expectKernelBytes(folder, two, 'raid6', /power cut/);
    two.close();
    expectProblem(open(folder, ['a.img']).named('g-raid5'), /missing.*--with/);

    const kernel = fs.readFileSync(join(folder, 'raid5.kernel'));
    const degraded = FIVE.map((missing) => {
      const paths = FIVE.filter((name) => name !== missing).map((name) =>
        join(folder, 'busy', name),
      );
      return openVolumes(paths, { readOnly: true });
    }).filter(({ warnings }) => warnings.some((line) => /raid5 is degraded.*parity/.test(line)));
    expect(degraded).toHaveLength(3);
    for (const { disk } of degraded.map((tree) => tree.named('g-raid5'))) {
      expect(thrownBy(() => readBytes(disk, 0, 128 * KiB)).message).toMatch(/parity that may be/);
      expect(readBytes(disk, 256 * KiB, 256 * KiB).equals(kernel.subarray(256 * KiB))).toBe(true);
    }
  },
};

export const cases = [writable, snapshots, mirrors, inTransit, stripedRaids];
