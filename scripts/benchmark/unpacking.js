import * as fs from 'node:fs';
import { image, prepareCache, touchFreeMemory } from './images.js';
import {
  IMGMOUNT,
  median,
  MiB,
  printHeading,
  printRow,
  rounded,
  run,
  secondsFor,
} from './shell.js';

/** Its name, the MiB of data, and the commands that pack `$0` into `$1` and unpack `$1`. */
const STREAMS = [
  ['gzip', 512, 'gzip -c $0 > $1', 'gzip -dc $1 > out.raw'],
  ['zstd', 1024, 'zstd -qc $0 > $1', 'zstd -qd $1 -o out.raw'],
  ['xz, one block', 128, 'xz -1 -T1 -c $0 > $1', 'xz -T1 -dc $1 > out.raw'],
  ['bzip2', 128, 'bzip2 -c $0 > $1', 'bzip2 -dc $1 > out.raw'],
  ['zip', 512, 'zip -q - $0 > $1', 'unzip -p $1 > out.raw'],
  [
    'zip, Deflate64',
    128,
    '7zz a -tzip -mm=Deflate64 -mx=1 $1.zip $0 && mv $1.zip $1',
    '7zz x -so $1 > out.raw',
  ],
];
const BLOCKS = ['xz in blocks', 256, 'xz -1 -T2 --block-size=24MiB -c $0 > $1'];

/** Half of the disk is programs, and the other half is empty. */
function packed([name, dataMiB, pack]) {
  const path = `packed-${name.replace(/\W+/g, '-')}`;
  if (fs.existsSync(path)) return path;
  run('dd', `if=${image('source.raw')}`, 'of=disk.img', 'bs=1M', `count=${dataMiB}`);
  fs.truncateSync('disk.img', 2 * dataMiB * MiB);
  run('sh', '-c', pack, 'disk.img', path);
  fs.unlinkSync('disk.img');
  return path;
}

/** The seconds and the peak MiB of a command. Both sides write to the working folder. */
function cost(command, path) {
  prepareCache(path, true);
  touchFreeMemory();
  const timed = ['time', '-o', 'peak', '-f', '%M', 'sh', '-c', command, IMGMOUNT, path];
  const seconds = secondsFor(() => run('env', `TMPDIR=${process.cwd()}`, ...timed));
  fs.rmSync('out.raw', { force: true });
  return [seconds, Number(fs.readFileSync('peak', 'utf8')) / 1024];
}

function printCosts(name, rounds, path, ...commands) {
  const samples = Array.from({ length: rounds }, () => commands.map((one) => cost(one, path)));
  const [ours, theirs] = commands.map((_, side) =>
    [0, 1].map((figure) => median(samples.map((round) => round[side][figure]))),
  );
  const ratio = `${(ours[0] / theirs[0]).toFixed(2)}×`;
  printRow(name, rounded(ours[0]), rounded(theirs[0]), ratio, rounded(ours[1]), rounded(theirs[1]));
}

/** `info` unpacks all of a stream, and its time includes Node's start. */
export function measureUnpacking({ rows, rounds }) {
  const isWanted = ([name]) => rows.test(`Unpacking ${name}`);
  if (![...STREAMS, BLOCKS].some(isWanted)) return;
  printHeading('Unpacking', 'imgmount, s', 'Tool, s', 'Ratio', 'imgmount, MiB', 'Tool, MiB');
  for (const stream of STREAMS.filter(isWanted)) {
    const [name, dataMiB, , unpack] = stream;
    printCosts(`${name}, ${2 * dataMiB} MiB`, rounds, packed(stream), '"$0" info $1', unpack);
  }
  if (!isWanted(BLOCKS)) return;
  const [name, dataMiB] = BLOCKS;
  const unpack = 'xz -T1 -dc $1 > out.raw';
  const label = `${name}, ${2 * dataMiB} MiB`;
  printCosts(`${label}: info`, rounds, packed(BLOCKS), '"$0" info $1', unpack);
  const convert = '"$0" convert $1 out.raw';
  printCosts(
    `${label}: convert, flushed`,
    rounds,
    packed(BLOCKS),
    convert,
    `${unpack}; sync out.raw`,
  );
}
