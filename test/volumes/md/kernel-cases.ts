// mdadm and the kernel make arrays, and judge what we wrote to them.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { KiB, MiB } from '../../../src/units.js';
import { RAID5_LAYOUTS, RAID6_LAYOUTS } from '../../../src/volumes/shared/parity-layouts.js';
import { thrownBy, writeBytes } from '../../support/disks.js';
import { fingerprint, patchFile, peek } from '../../support/files.js';
import { emptyFile } from '../../support/guest-disk.js';
import { EFFORT, Random } from '../../support/random.js';
import { expectBytes, expectProblem, expectReadOnly } from '../lvm/expectations.js';
import { sfdisk } from '../tables.js';
import { openArrays } from './opened.js';

const NOISE = new Random('md noise').bytes(8 * MiB);
const CONFIG = `
  global { use_lvmpolld = 0 notify_dbus = 0 }
  devices { obtain_device_list_from_udev = 0 hints = "none" filter = ["a|^/dev/md|", "r|.*|"] }
  activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
  backup { backup = 0 archive = 0 }`;

// An array's members are the files NAME.0, NAME.1 and so on. The shell's own commands do what
// they can, as starting a program is slow. `put SKIP SEEK COUNT` writes noise in blocks of 4 KiB.
const START = `modprobe -a linear raid0 raid1 raid456 raid10
  export LVM_SYSTEM_DIR=$PWD LVM_SUPPRESS_FD_WARNINGS=1; md=/sys/block/md0/md
  attach() { loops=; for file in $1.[0-9]; do loops="$loops $(losetup -f --show $file)"; done; }
  create() { mdadm --create /dev/md0 --run --quiet --homehost guest "$@"; }
  assemble() { mdadm --assemble /dev/md0 --run --quiet "$@"; }
  stop() { until mdadm --stop --quiet /dev/md0; do sleep 0.1; done; }
  release() { stop; losetup -d $loops; }
  put() { dd if=noise of=/dev/md0 bs=4k skip=$1 seek=$2 count=$3 conv=fsync status=none; }
  fill() { read sectors < $md/../size; put 0 0 $((sectors / 8)); }
  keep() { dd if=/dev/md0 of=$1.kernel bs=1M status=none; }
  says() { read value < $md/$1; [ "$value" = "$2" ]; }
  idle() { until says sync_action idle && says resync_start none; do sleep 0.1; done; }
  check() { idle; until echo check > $md/sync_action; do sleep 0.1; done; idle; says last_sync_action check; }
  copy() { for file in $1.[0-9]; do cp --sparse=always $file $2.\${file##*.}; done; }`;

function prepareWith(arrays) {
  return (folder) => {
    fs.writeFileSync(join(folder, 'noise'), NOISE);
    for (const [name, sizesKiB] of Object.entries(arrays))
      for (const [slot, size] of sizesKiB.entries())
        emptyFile(join(folder, `${name}.${slot}`), size * KiB);
  };
}

const membersOf = (folder, name) =>
  fs
    .readdirSync(folder)
    .filter((file) => file.slice(0, -1) === `${name}.`)
    .map((file) => join(folder, file));
const openToWrite = (folder, name) => openArrays(membersOf(folder, name).reverse());
const open = (folder, name, ...missing) =>
  openArrays(
    membersOf(folder, name)
      .filter((_, slot) => !missing.includes(slot))
      .reverse(),
    { readOnly: true },
  );
const kept = (folder, name) => fs.readFileSync(join(folder, `${name}.kernel`));
const equal = (count, sizeKiB = 2048) => Array(count).fill(sizeKiB);

/** Each array takes a second, so only a soak makes them all. */
const SAMPLE =
  /^(4 .*|[56] left-symmetric|5 right-asymmetric|6 ddf-N-continue|6 right-symmetric-6|10 [nfo]2)$/;
/** Level, layout, members, and how many of them it can do without. */
const LAYOUTS = [
  [4, undefined, 3, 1],
  ...Object.keys(RAID5_LAYOUTS).map((layout) => [5, layout, 4, 1]),
  ...Object.keys(RAID6_LAYOUTS).map((layout) => [6, layout, 5, 2]),
  ...[
    ['n2', 3, 1],
    ['f2', 3, 1],
    ['o2', 5, 1],
    ['f3', 5, 2],
    ['n3', 4, 2],
  ].map((rest) => [10, ...rest]),
]
  .filter(([level, layout]) => EFFORT > 1 || SAMPLE.test(`${level} ${layout}`))
  .map(([level, layout, count, spare], at) => ({ name: `a${at}`, level, layout, count, spare }));

const layouts = {
  name: 'md with layouts of RAID 4, 5, 6 and 10',
  prepare: prepareWith({ work: equal(5, 320) }),
  make: `${START}; attach work; set -- $loops
    ${LAYOUTS.map(({ name, level, layout, count }, at) => {
      const slots = [...Array(count).keys()];
      return `create -e ${at % 2 ? '0.90' : '1.0'} -l ${level} ${layout ? `-p ${layout}` : ''} -c 8 -z 184 -n ${count} --assume-clean ${slots.map((slot) => `$${slot + 1}`).join(' ')}
        fill; echo $sectors > ${name}.sectors; stop; mkdir ${name}; cp work.[0-${count - 1}] ${name}`;
    }).join('\n')}
    losetup -d $loops`,
  examine(folder) {
    for (const { name, level, layout, count, spare } of LAYOUTS) {
      const size = 512 * Number(fs.readFileSync(join(folder, `${name}.sectors`), 'utf8'));
      for (let a = -1; a < count; a++)
        for (let b = spare === 2 ? -1 : a; b <= a; b++) {
          const { array, close } = open(join(folder, name), 'work', a, b);
          const what = { ...array, name: `RAID ${level} ${layout} without ${a} and ${b}` };
          expect(array.type).toBe(`raid${level}`);
          expectBytes(what, NOISE.subarray(0, size));
          close();
        }
    }
  },
};

/** The sizes of the members in KiB, and mdadm's options. */
const WRITABLE = {
  linear: [[700, 1111, 520], '-e 0.90 -l linear --rounding 32'],
  original: [[2048, 1400, 2600, 1720], '-e 1.2 -l 0 -c 16 -p original'],
  alternate: [[1000, 360, 1500, 680], '-e 1.0 -l 0 -c 16 -p alternate'],
  old: [[1024, 1100], '-e 0.90 -l 1 --assume-clean -b internal --bitmap-chunk 64'],
  tail: [equal(3, 1024), '-e 1.0 -l 1 --assume-clean -b internal --bitmap-chunk 64'],
  head: [equal(2), '-e 1.1 -l 1 --assume-clean'],
};
const isMirror = (name) => WRITABLE[name][1].includes('-l 1 ');

function overwrite(folder, name, { disk }) {
  const ours = new Random(name).bytes(disk.size);
  writeBytes(disk, 0, ours);
  const [offset, length] = [100 * KiB + 3, disk.size - 300 * KiB];
  disk.zero(offset, length, 'punch');
  fs.writeFileSync(join(folder, `${name}.ours`), ours.fill(0, offset, offset + length));
}

const writable = {
  name: 'md with linear, RAID 0 and RAID 1 arrays',
  prepare: prepareWith(
    Object.fromEntries(Object.entries(WRITABLE).map(([name, [sizes]]) => [name, sizes])),
  ),
  make: `${START}; ${Object.entries(WRITABLE)
    .map(
      ([name, [sizes, options]]) =>
        `attach ${name}; create ${options} -n ${sizes.length} $loops; fill; keep ${name}; release`,
    )
    .join('\n')}`,
  examine(folder) {
    for (const name of Object.keys(WRITABLE)) {
      const before = fingerprint(folder);
      const looking = openToWrite(folder, name);
      expect([looking.warnings, looking.array.readOnlyReason], name).toEqual([[], undefined]);
      expectBytes(looking.array, kept(folder, name));
      looking.array.disk.flush();
      looking.close();
      expect(fingerprint(folder)).toEqual(before);
      const writing = openToWrite(folder, name);
      overwrite(folder, name, writing.array);
      writing.close();
    }
  },
  // Started read-only, the array shows whether the kernel wants a resync.
  verify: `${START}; dmesg -C; ${Object.keys(WRITABLE)
    .map(
      (name) => `attach ${name}; assemble --readonly $loops; cmp /dev/md0 ${name}.ours
        ${isMirror(name) ? 'says resync_start none; says degraded 0; echo clean > $md/array_state; check; says mismatch_cnt 0' : ''}
        release`,
    )
    .join('\n')}
    if dmesg | grep 'bitmap file is out of date'; then false; fi`,
};

const PARTED = `for slot in 0 1; do loops="$loops $(losetup -f --show -o 1M disks.$slot)"; done`;

const stacked = {
  name: 'LVM on md RAID 1 on last partitions',
  prepare(folder) {
    prepareWith({ disks: equal(2, 6144) })(folder);
    fs.writeFileSync(join(folder, 'lvm.conf'), CONFIG);
    for (const path of membersOf(folder, 'disks')) sfdisk(path, 'label: dos\nstart=1MiB\n');
  },
  make: `${START}; ${PARTED}; create -e 0.90 -l 1 -n 2 --assume-clean $loops
    printf '%s\\n' 'vgcreate -s 1m raided /dev/md0' 'lvcreate -Zn -L 2m -n root raided' | lvm
    dd if=noise of=/dev/mapper/raided-root bs=1M count=2 conv=fsync; vgchange -an raided; release`,
  examine(folder) {
    const { named, warnings, close } = openToWrite(folder, 'disks');
    expect(warnings).toEqual([]);
    expect(named('md-0').members.map(({ name }) => name)).toEqual(['disk2-part1', 'part1']);
    expectBytes(named('raided-root'), NOISE.subarray(0, 2 * MiB));
    overwrite(folder, 'root', named('raided-root'));
    close();
  },
  verify: `${START}; ${PARTED}; assemble --readonly $loops; says resync_start none; says degraded 0
    echo clean > $md/array_state; check; says mismatch_cnt 0
    vgchange -ay raided; cmp /dev/mapper/raided-root root.ours; vgchange -an raided; release`,
};

const CUTS = { plain: '-e 0.90', bitmap: '-e 1.2 -b internal --bitmap-chunk 64' };

const cutOff = {
  name: 'md RAID 1 whose writing a power cut ended',
  prepare: prepareWith({ plain: equal(2), bitmap: equal(2) }),
  make: `${START}; ${Object.entries(CUTS)
    .map(
      ([name, options]) =>
        `attach ${name}; create ${options} -l 1 -n 2 --assume-clean $loops; fill; keep ${name}; release`,
    )
    .join('\n')}`,
  // Each write reaches one member only. In the control, nothing was marked.
  examine(folder) {
    for (const name of Object.keys(CUTS)) {
      const paths = membersOf(folder, name);
      const before = paths.map((path) => fs.readFileSync(path));
      const { array, close } = openToWrite(folder, name);
      const dataOffset = before[0].indexOf(NOISE.subarray(0, 512));
      const [first, second] = [70 * KiB, 900 * KiB];
      const ours = Buffer.alloc(8 * KiB, 'ours');
      for (const offset of [first, second]) writeBytes(array.disk, offset, ours);
      const cut = paths.map((path) => fs.readFileSync(path));
      close();
      for (const [slot, lost] of [second, first].entries()) {
        fs.writeFileSync(paths[slot], cut[slot]);
        patchFile(paths[slot], dataOffset + lost, NOISE.subarray(lost, lost + ours.length));
        const control = join(folder, `${name}-control.${slot}`);
        fs.writeFileSync(control, before[slot]);
        patchFile(control, dataOffset, peek(paths[slot], dataOffset, array.size));
      }
      const after = openToWrite(folder, name).array;
      expectReadOnly(after, /not clean/);
      fs.writeFileSync(join(folder, `${name}.ours`), readBytes(after.disk, 0, after.size));
    }
  },
  verify: `${START}; dmesg -C; ${Object.keys(CUTS)
    .map(
      (name) => `attach ${name}; assemble --readonly $loops; says resync_start 0; says degraded 0
        echo clean > $md/array_state; check; says mismatch_cnt 0; cmp /dev/md0 ${name}.ours; release`,
    )
    .join('\n')}
    attach bitmap-control; assemble $loops; check; if says mismatch_cnt 0; then false; fi; release
    if dmesg | grep 'bitmap file is out of date'; then false; fi`,
};

const troubled = {
  name: 'md with stale, spare, rebuilding and bad members, and a reshape',
  prepare: prepareWith({ mirror: equal(3), parity: equal(4) }),
  // With sync_max at 0, a rebuild or a reshape starts and gets nowhere.
  make: `${START}
    attach mirror; set -- $loops; create -e 1.2 -l 1 -n 2 --assume-clean $1 $2; fill
    echo faulty > $md/dev-\${1##*/}/state; put 900 0 100; keep mirror
    echo frozen > $md/sync_action; mdadm --quiet /dev/md0 --add $3; copy mirror spare
    echo 0 > $md/sync_max; echo idle > $md/sync_action
    until says sync_action recover; do sleep 0.1; done; release

    attach parity; set -- $loops; create -e 1.2 -l 5 -c 16 -n 3 --assume-clean $1 $2 $3; fill; keep parity
    read start < $md/rd0/offset; echo $((start + 8)) 8 > $md/rd0/bad_blocks
    echo $((start + 24)) 8 > $md/rd1/bad_blocks; put 100 100 1; stop; copy parity bad
    dd if=/dev/zero of=bad.0 bs=512 seek=$((start + 8)) count=8 conv=notrunc
    dd if=/dev/zero of=bad.1 bs=512 seek=$((start + 24)) count=8 conv=notrunc
    create -e 1.2 -l 5 -c 16 -n 3 -x 1 --assume-clean $loops
    echo 0 > $md/sync_max; echo 4 > $md/raid_disks; echo reshape > $md/sync_action
    until says sync_action reshape; do sleep 0.1; done
    until echo clear > $md/array_state; do sleep 0.1; done; losetup -d $loops`,
  examine(folder) {
    for (const name of ['spare', 'mirror']) {
      const { array, warnings } = open(folder, name);
      expectBytes(array, kept(folder, 'mirror'));
      expectReadOnly(array, /degraded/);
      // The running array may also have been marked dirty when it was copied.
      expect(warnings).toContainEqual(expect.stringMatching(/from 1 of its 2 members/));
    }
    expectProblem(open(folder, 'mirror', 0, 1).array, /disk is being rebuilt/);
    expectProblem(open(folder, 'spare', 0, 1).array, /missing.*--with/);
    expectProblem(open(folder, 'spare', 1).array, /disk2 is out of date/);
    expectProblem(open(folder, 'parity').array, /middle of a reshape/);

    expectBytes(open(folder, 'bad', 3).array, kept(folder, 'parity'));
    const { disk } = open(folder, 'bad', 2, 3).array;
    expect(thrownBy(() => readBytes(disk, 0, 16 * KiB)).message).toMatch(
      /marked sector \d+ as bad/,
    );
    expect(readBytes(disk, 0, 4 * KiB)).toEqual(NOISE.subarray(0, 4 * KiB));
  },
};

const crashed = {
  name: 'md RAID 5 and 6 that were running, with a bitmap, a log or a journal',
  prepare: prepareWith({ work: equal(3, 3072), journaled: [...equal(4), 8192] }),
  // Each copy is what a power cut would leave. The journal holds data that the members lack.
  make: `${START}; attach work
    running() { echo 0 > $md/safe_mode_delay; put 900 1 1; keep $1; copy work $1; stop; }
    create -e 1.2 -l 5 -c 16 -n 3 --assume-clean -b internal --bitmap-chunk 64 --delay 600 $loops; fill; stop
    assemble $loops; running bitmap
    create -e 1.2 -l 5 -c 16 -n 3 --assume-clean -k ppl $loops; running ppl; losetup -d $loops

    attach journaled; set -- $loops
    create -e 1.2 -l 6 -c 16 -z 256 -n 4 --assume-clean --write-journal $5 $1 $2 $3 $4; fill
    echo write-back > $md/journal_mode; put 900 1 1; put 910 20 19; put 930 1 2; keep journaled
    copy journaled cached; release`,
  examine(folder) {
    for (const name of ['bitmap', 'ppl']) expectBytes(open(folder, name).array, kept(folder, name));
    expectProblem(open(folder, 'ppl', 0).array, /not clean, so its parity cannot be trusted/);
    const { array, warnings } = open(folder, 'bitmap', 0);
    expect(warnings.join()).toMatch(/degraded and not clean/);
    expect(thrownBy(() => readBytes(array.disk, 0, 4 * KiB)).message).toMatch(/parity that may be/);
    const rest = kept(folder, 'bitmap').subarray(128 * KiB);
    expect(readBytes(array.disk, 128 * KiB, rest.length).equals(rest)).toBe(true);

    const newest = kept(folder, 'journaled');
    const onMembers = membersOf(folder, 'cached').map((path) =>
      fs.readFileSync(path).includes(newest.subarray(4 * KiB, 8 * KiB)),
    );
    expect(onMembers).toEqual([false, false, false, false, true]);
    for (const name of ['journaled', 'cached']) {
      for (const missing of [[], [0], [1, 2], [0, 3]])
        expectBytes(open(folder, name, ...missing).array, newest);
      expectProblem(open(folder, name, 4).array, /journal is missing.*--with/);
    }
  },
};

export const cases = [layouts, writable, stacked, cutOff, troubled, crashed];
