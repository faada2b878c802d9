import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { imgmount, peakMiB, qemu, withMount } from './contenders.js';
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

const secondsOf = (...words) => secondsFor(() => run(...words));
const nodeSeconds = () => secondsOf(process.execPath, '-e', '0');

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
  ...[200, 2048].map((gibibytes) => [
    `check ${gibibytes} GiB of qcow2, less Node's start`,
    's',
    () => secondsOf(IMGMOUNT, 'check', preallocated(gibibytes)) - nodeSeconds(),
    () => secondsOf('qemu-img', 'check', preallocated(gibibytes)),
  ]),
  [
    'First allocating write on 200 GiB',
    'ms',
    () => firstAllocation(imgmount()),
    () => firstAllocation(qemu('threads')),
  ],
];

function firstAllocation(contender) {
  run('cp', '--sparse=always', preallocated(200), 'grown.qcow2');
  run('qemu-img', 'resize', 'grown.qcow2', '+1G');
  run('sync');
  const write = [
    'if=/dev/urandom',
    'bs=4k',
    'count=1',
    'seek=200G',
    'oflag=seek_bytes',
    'conv=notrunc',
  ];
  return withMount(
    contender,
    'grown.qcow2',
    {},
    ({ raw }) => 1000 * secondsOf('dd', `of=${raw}`, ...write),
  );
}

function timeToFiles(path) {
  const seconds = secondsOf(IMGMOUNT, 'files', path, 'tree') + secondsOf('cat', 'tree/etc/fstab');
  run(IMGMOUNT, 'unmount', 'tree');
  return seconds * 1000;
}

/** Alone in a folder, as every image beside one is looked at for being its child. */
function alone(name, ...flags) {
  const path = `${name}.d/${name}`;
  if (fs.mkdirSync(`${name}.d`, { recursive: true }))
    run('qemu-img', 'create', '-f', ...flags.toSpliced(-1, 0, path));
  return path;
}

const plain = () => alone('plain.qcow2', 'qcow2', '-o', 'preallocation=metadata', '1G');
const split = () => alone('split.vmdk', 'vmdk', '-o', 'subformat=twoGbMaxExtentSparse', '62T');
const STARTS = [
  ['Start: `info`', () => 1000 * secondsOf(IMGMOUNT, 'info', plain())],
  ['Start: mount, to the first byte read', () => timeToMount(imgmount(), plain())],
  ['Start: the same by qemu-storage-daemon', () => timeToMount(qemu('threads'), plain())],
  ['Start: mount of a split VMDK of 62 TiB', () => timeToMount(imgmount(), split())],
  ['Start: `files` on LVM, to the first file read', () => timeToFiles(image('server.vmdk'))],
];

export async function measureStarts({ rows, rounds }) {
  const chosen = STARTS.filter(([name]) => rows.test(name));
  if (chosen.length > 0) printHeading('Command', 'ms', 'Times `node -e 0`');
  for (const [name, measure] of chosen) {
    // These are short, so they can afford more rounds.
    const [ours, node] = await alternating(3 * rounds, measure, () => 1000 * nodeSeconds());
    printRow(name.replace('Start: ', ''), rounded(ours), `${(ours / node).toFixed(2)}×`);
  }
}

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
