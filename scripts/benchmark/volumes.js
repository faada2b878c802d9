import { dirname, join } from 'node:path';
import { imgmount, qemu, withMount } from './contenders.js';
import { image, prepareCache } from './images.js';
import { alternating, printHeading, printRow, rounded } from './shell.js';
import { fio } from './workloads.js';

export const JOBS = [
  ['Sequential 1 MiB reads', 'MiB/s', 'rw=read bs=1M'],
  ['Sequential 1 MiB overwrites', 'MiB/s', 'rw=write bs=1M'],
  ['Random 4 KiB reads', 'IOPS', 'rw=randread bs=4k'],
  ['Random 4 KiB overwrites', 'IOPS', 'rw=randwrite bs=4k'],
];

/** Measures one job on a new mount: on its `file`, or else on the whole disk. */
export function measurement(contender, path, options, [, unit, job], seconds) {
  return () => {
    prepareCache(path, true);
    return withMount(contender, path, options, ({ raw }) =>
      fio(unit, `${job} direct=1 TIMED`)(
        options.file ? join(dirname(raw), options.file) : raw,
        seconds,
      ),
    );
  };
}

export const printRatio = (name, unit, ours, other) =>
  printRow(name, unit, rounded(ours), rounded(other), `${(ours / other).toFixed(2)}×`);

export async function measureLvm({ rows, rounds, seconds }) {
  if (!rows.test('LVM')) return;
  const path = image('volumes.qcow2');
  printHeading('LVM', 'Unit', 'Logical volume', 'Partition', 'Ratio');
  for (const job of JOBS) {
    const on = (file) => measurement(imgmount('--volumes'), path, { file }, job, seconds);
    printRatio(
      job[0],
      job[1],
      ...(await alternating(rounds, on('bench-volume.raw'), on('part1.raw'))),
    );
  }
}

export async function measureLuks({ rows, rounds, seconds }) {
  if (!rows.test('LUKS')) return;
  const keyFile = image('key');
  printHeading('LUKS', 'Unit', 'imgmount', 'QEMU', 'Ratio');
  for (const [kind, name, file] of [
    ['volume', 'full.luks', 'disk-unlocked.raw'],
    ['qcow2', 'luks.qcow2', undefined],
  ]) {
    const path = image(name);
    const flags = ['--key-file', keyFile, ...(file ? ['--volumes', '--format', 'raw'] : [])];
    for (const job of JOBS) {
      const [ours, ...peers] = await alternating(
        rounds,
        measurement(imgmount(...flags), path, { file }, job, seconds),
        ...['threads', 'io_uring'].map((aio) =>
          measurement(qemu(aio), path, { keyFile }, job, seconds),
        ),
      );
      printRatio(`${job[0]} (${kind})`, job[1], ours, Math.max(...peers));
    }
  }
}
