import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { imgmount, qemu, withMount } from './contenders.js';
import { DISK_BYTES, image, prepareCache } from './images.js';
import {
  alternating,
  IMGMOUNT,
  median,
  MiB,
  printHeading,
  printRow,
  rounded,
  run,
  secondsFor,
} from './shell.js';
import { fio } from './workloads.js';

const CHAIN_DEPTH = 30;

const peakMiB = (pid) =>
  Number(/VmHWM:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;

/** Over all threads. */
function cpuMilliseconds(pid) {
  const nanoseconds = (task) =>
    Number(fs.readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8').split(' ')[0]);
  return (
    fs.readdirSync(`/proc/${pid}/task`).reduce((sum, task) => sum + nanoseconds(task), 0) / 1e6
  );
}

async function timeToMount(contender, path) {
  const start = performance.now();
  return withMount(contender, path, {}, ({ raw }) => {
    run('head', '-c', 512, raw);
    return performance.now() - start;
  });
}

function memoryOnLargeImage(contender) {
  run('qemu-img', 'create', '-f', 'qcow2', 'large.qcow2', '1T');
  return withMount(contender, 'large.qcow2', {}, ({ raw, pid }) => {
    fio('IOPS', 'rw=randwrite bs=4k direct=1 norandommap number_ios=20000 runtime=20')(raw);
    fio('IOPS', 'rw=randread bs=4k direct=1 norandommap TIMED')(raw, 3);
    return peakMiB(pid());
  });
}

function idleCpu(contender) {
  return withMount(contender, image('full.qcow2'), {}, async ({ pid }) => {
    const id = pid();
    await sleep(1000);
    const before = cpuMilliseconds(id);
    await sleep(3000);
    return cpuMilliseconds(id) - before;
  });
}

/** qemu-img does not flush its output unless asked, and imgmount always does. */
function convertSeconds(command, ...flags) {
  fs.rmSync('out.vmdk', { force: true });
  prepareCache(image('full.qcow2'), true);
  return secondsFor(() => run(command, 'convert', ...flags, 'full.qcow2', 'out.vmdk'));
}

/** All of a disk's clusters are allocated, and take no space. */
function preallocated(gibibytes) {
  const path = `allocated${gibibytes}.qcow2`;
  if (!fs.existsSync(path))
    run('qemu-img', 'create', '-f', 'qcow2', '-o', 'preallocation=metadata', path, `${gibibytes}G`);
  return path;
}

const COSTS = [
  [
    'Command to first byte read',
    'ms',
    () => timeToMount(imgmount(), image('full.qcow2')),
    () => timeToMount(qemu('threads'), 'full.qcow2'),
  ],
  [
    'Peak memory, random I/O over 1 TiB',
    'MiB',
    () => memoryOnLargeImage(imgmount()),
    () => memoryOnLargeImage(qemu('threads')),
  ],
  ['CPU in 3 idle seconds', 'ms', () => idleCpu(imgmount()), () => idleCpu(qemu('threads'))],
  [
    'convert 1 GiB of qcow2 to VMDK, flushed',
    's',
    () => convertSeconds(IMGMOUNT),
    () => convertSeconds('qemu-img', '-t', 'writeback', '-O', 'vmdk'),
  ],
  [
    'check a fully allocated 200 GiB qcow2',
    's',
    ...[IMGMOUNT, 'qemu-img'].map((command) => () => {
      const path = preallocated(200);
      return secondsFor(() => run(command, 'check', path));
    }),
  ],
];

export async function measureCosts({ rows, rounds }) {
  const chosen = COSTS.filter(([name]) => rows.test(name));
  if (chosen.length > 0) printHeading('Cost (less is better)', 'Unit', 'imgmount', 'QEMU', 'Ratio');
  for (const [name, unit, ...measurements] of chosen) {
    const [ours, peer] = await alternating(rounds, ...measurements);
    printRow(
      name,
      unit,
      rounded(ours),
      rounded(peer),
      peer > 0 ? `${(ours / peer).toFixed(2)}×` : '',
    );
  }
}

/** Every layer has clusters of its own all over the disk. */
function buildChain() {
  let below = image('full.qcow2');
  for (let depth = 1; depth < CHAIN_DEPTH; depth++) {
    const path = `layer${depth}.qcow2`;
    run('qemu-img', 'create', '-f', 'qcow2', '-b', below, '-F', 'qcow2', path);
    const offsets = Array.from(
      { length: DISK_BYTES / (4 * MiB) },
      (_, index) => index * 4 * MiB + depth * 128 * 1024,
    );
    run(
      'qemu-io',
      '-t',
      'unsafe',
      ...offsets.flatMap((offset) => ['-c', `write -P ${depth} ${offset} 64k`]),
      path,
    );
    below = path;
  }
  return below;
}

export async function measureChain({ rows, rounds, seconds }) {
  if (!rows.test('Chain')) return;
  const top = buildChain();
  printHeading('Chain', 'Unit', `${CHAIN_DEPTH} layers`, 'One layer', 'Ratio');
  prepareCache('full.qcow2', true);
  for (const [name, unit, job] of [
    ['Sequential 1 MiB reads', 'MiB/s', 'rw=read bs=1M'],
    ['Random 4 KiB reads', 'IOPS', 'rw=randread bs=4k'],
  ]) {
    const read = (path) => () =>
      withMount(imgmount(), path, { readOnly: true }, ({ raw }) =>
        fio(unit, `${job} direct=1 TIMED`)(raw, seconds),
      );
    const [deep, flat] = await alternating(rounds, read(top), read('full.qcow2'));
    printRow(name, unit, rounded(deep), rounded(flat), `${(deep / flat).toFixed(2)}×`);
  }
}

function timeAndMemory(...args) {
  fs.rmSync('out.qcow2', { force: true });
  run('/usr/bin/time', '-o', 'usage', '-f', '%e %M', IMGMOUNT, ...args);
  const [seconds, kibibytes] = fs.readFileSync('usage', 'utf8').split(' ').map(Number);
  return [seconds, kibibytes / 1024];
}

function withData(mebibytes) {
  const path = `data${mebibytes}.qcow2`;
  if (!fs.existsSync(path))
    run(
      'qemu-img',
      'dd',
      '-O',
      'qcow2',
      'bs=1M',
      `count=${mebibytes}`,
      `if=${image('source.raw')}`,
      `of=${path}`,
    );
  return path;
}

async function mountCost(path) {
  const start = performance.now();
  return withMount(imgmount(), path, {}, ({ pid }) => [
    (performance.now() - start) / 1000,
    peakMiB(pid()),
  ]);
}

export async function measureGrowth({ rows, rounds }) {
  if (!rows.test('Growth')) return;
  printHeading('Growth at ten times the size', 'Seconds', 'Peak MiB');
  for (const [name, measure] of [
    ['mount, 20 and 200 GiB allocated', (scale) => mountCost(preallocated(20 * scale))],
    ['map, the same', (scale) => timeAndMemory('map', preallocated(20 * scale))],
    ['check, the same', (scale) => timeAndMemory('check', preallocated(20 * scale))],
    [
      'convert, 100 and 1000 MiB of data',
      (scale) => timeAndMemory('convert', withData(100 * scale), 'out.qcow2'),
    ],
  ]) {
    const samples = [[], []];
    for (let round = 0; round < rounds; round++)
      for (const [index, scale] of [1, 10].entries()) samples[index].push(await measure(scale));
    const column = (part) =>
      samples.map((list) => rounded(median(list.map((sample) => sample[part])))).join(' → ');
    printRow(name, column(0), column(1));
  }
}
