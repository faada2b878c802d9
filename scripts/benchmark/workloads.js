import * as fs from 'node:fs';
import { join } from 'node:path';
import { imgmount, limit, qemu, withMount } from './contenders.js';
import { image, prepareCache, touchFreeMemory } from './images.js';
import { median, MiB, printHeading, printRow, ROOT, rounded, run, secondsFor } from './shell.js';

/** Returns fio's rate in `unit`. Its time includes a final fsync. */
export function fio(unit, job) {
  return (raw, seconds) => {
    const flags = job
      .replace('TIMED', `time_based ramp_time=300ms runtime=${seconds}`)
      .split(' ')
      .map((flag) => `--${flag}`);
    const [{ read, write }] = JSON.parse(
      run(
        'fio',
        '--name=job',
        `--filename=${raw}`,
        '--output-format=json',
        '--fallocate=none',
        ...flags,
      ),
    ).jobs;
    const side = read.io_bytes > 0 ? read : write;
    return unit === 'MiB/s' ? side.bw_bytes / MiB : side.iops;
  };
}

function buildGuest(raw) {
  fs.mkdirSync('guest', { recursive: true });
  const seconds = secondsFor(() => {
    run('mkfs.ext4', '-qF', raw);
    run('mount', '-o', 'loop', raw, 'guest');
    try {
      run('cp', '-a', join(ROOT, 'node_modules'), 'guest/');
    } finally {
      run('umount', 'guest');
    }
    run('e2fsck', '-fn', raw);
  });
  return 60 / seconds;
}

const row = (name, imageName, unit, job, more = {}) => ({
  name,
  imageName,
  unit,
  measure: fio(unit, job),
  ...more,
});
const SEQUENTIAL = 'rw=read bs=1M direct=1 TIMED';
const DEEP = 'bs=4k direct=1 ioengine=libaio iodepth=16';
const FILL = 'rw=write bs=1M size=512M end_fsync=1';
const COPY_ON_WRITE = 'rw=randwrite bs=4k direct=1 number_ios=8192 runtime=2 end_fsync=1';

const ON_FULL = { limit: 'full.raw' };
const ON_EMPTY = { limit: 'empty.raw' };
const ON_PARENT = { warm: 'full.qcow2' };
/** Printed after the mean, and not part of it. */
const ASIDE = { aside: true };
const guestRow = (name, imageName, more) => ({
  name,
  imageName,
  unit: 'runs/min',
  measure: buildGuest,
  ...more,
});

const ROWS = [
  row('1 MiB direct reads', 'full.qcow2', 'MiB/s', SEQUENTIAL, ON_FULL),
  row('128 KiB buffered reads, one pass', 'full.qcow2', 'MiB/s', 'rw=read bs=128k', ON_FULL),
  row('4 KiB reads, depth 1', 'full.qcow2', 'IOPS', 'rw=randread bs=4k direct=1 TIMED', ON_FULL),
  row('4 KiB reads, depth 16 (VMDK)', 'full.vmdk', 'IOPS', `rw=randread ${DEEP} TIMED`, ON_FULL),
  row(
    '4 KiB reads, depth 16, cold',
    'full.qcow2',
    'IOPS',
    `rw=randread ${DEEP} number_ios=30000 runtime=10`,
    { ...ON_FULL, cold: true },
  ),
  row('zlib of hex text, one pass', 'zlib.qcow2', 'MiB/s', 'rw=read bs=1M direct=1', {
    readOnly: true,
  }),
  row('4 KiB overwrites', 'full.qcow2', 'IOPS', 'rw=randwrite bs=4k direct=1 TIMED', ON_FULL),
  row('Fill (VMDK)', 'empty.vmdk', 'MiB/s', FILL, ON_EMPTY),
  row('Fill', 'empty.qcow2', 'MiB/s', FILL, ON_EMPTY),
  guestRow('mkfs, copy a tree in, fsck (VMDK)', 'empty.vmdk', ON_EMPTY),
  guestRow('mkfs, copy a tree in, fsck (VMDK snapshot)', 'child.vmdk', {
    ...ON_EMPTY,
    warm: 'full.vmdk',
  }),
  row(
    '4 KiB copy-on-write, depth 16',
    'child.qcow2',
    'IOPS',
    `${COPY_ON_WRITE} ${DEEP}`,
    ON_PARENT,
  ),
  row('4 KiB copy-on-write, depth 1', 'child.qcow2', 'IOPS', COPY_ON_WRITE, ON_PARENT),
  row('Copy-on-write, depth 1, with `--cache writeback`', 'child.qcow2', 'IOPS', COPY_ON_WRITE, {
    ...ON_PARENT,
    ...ASIDE,
    flags: ['--cache', 'writeback'],
  }),
  row('Copy-on-write, depth 1, QEMU also writing through', 'child.qcow2', 'IOPS', COPY_ON_WRITE, {
    ...ON_PARENT,
    ...ASIDE,
    peerWritesThrough: true,
  }),
  row('1 MiB reads of zstd', 'zstd.qcow2', 'MiB/s', SEQUENTIAL, { ...ASIDE, readOnly: true }),
  row('1 MiB reads of streamOptimized VMDK', 'stream.vmdk', 'MiB/s', SEQUENTIAL, {
    ...ASIDE,
    readOnly: true,
  }),
];

const CONTENDERS = {
  imgmount: imgmount(),
  threads: qemu('threads'),
  io_uring: qemu('io_uring'),
  limit,
  libfuse: imgmount('--transport', 'libfuse'),
};

async function measureRow(workload, { contenders, rounds, seconds }) {
  const names = Object.keys(CONTENDERS).filter(
    (name) => contenders.test(name) && (name !== 'limit' || workload.limit),
  );
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    // Each round starts with another contender, so that none always follows the same one.
    for (const name of [
      ...names.slice(round % names.length),
      ...names.slice(0, round % names.length),
    ]) {
      const path = image(name === 'limit' ? workload.limit : workload.imageName);
      prepareCache(workload.warm ?? path, !workload.cold);
      samples[name].push(
        await withMount(CONTENDERS[name], path, workload, ({ raw }) => {
          touchFreeMemory();
          return workload.measure(raw, seconds);
        }),
      );
    }
  }
  return Object.fromEntries(names.map((name) => [name, median(samples[name])]));
}

export async function measureWorkloads(settings) {
  const chosen = ROWS.filter(({ name }) => settings.rows.test(name));
  if (chosen.length === 0) return;
  const withLibfuse = (cell) => (settings.contenders.test('libfuse') ? [cell] : []);
  printHeading(
    'Workload',
    'Unit',
    'imgmount',
    'QEMU',
    'Ratio',
    'Of the limit',
    ...withLibfuse('libfuse ratio'),
  );
  const ratios = [];
  for (const workload of chosen) {
    const {
      imgmount: ours,
      threads = 0,
      io_uring: uring = 0,
      limit: best,
      libfuse,
    } = await measureRow(workload, settings);
    const peer = Math.max(threads, uring);
    const ratio = (value, base, format) => (value && base ? format(value / base) : '');
    const times = (value) => `${value.toFixed(2)}×`;
    if (!workload.aside) ratios.push(ours / peer);
    printRow(
      workload.name,
      workload.unit,
      rounded(ours ?? 0),
      `${rounded(peer)} (${uring > threads ? 'io_uring' : 'threads'})`,
      ratio(ours, peer, times),
      ratio(ours, best, (value) => `${Math.round(value * 100)}%`),
      ...withLibfuse(ratio(libfuse, peer, times)),
    );
    if (workload !== chosen.findLast(({ aside }) => !aside)) continue;
    const mean = Math.exp(ratios.reduce((sum, value) => sum + Math.log(value), 0) / ratios.length);
    printRow(
      '**Geometric mean, default options**',
      '',
      '',
      '',
      `**${times(mean)}**`,
      '',
      ...withLibfuse(''),
    );
  }
}
