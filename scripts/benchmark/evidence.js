import * as fs from 'node:fs';
import { resolve } from 'node:path';
import { imgmount, withMount } from './contenders.js';
import { image, prepareCache } from './images.js';
import { alternating, printHeading, printRow, rounded, run } from './shell.js';
import { fio } from './workloads.js';

const JOBS = [
  ['1 MiB direct reads, one pass', 'MiB/s', 'rw=read bs=1M direct=1'],
  ['128 KiB buffered reads, one pass', 'MiB/s', 'rw=read bs=128k'],
  ['Random 4 KiB reads', 'IOPS', 'rw=randread bs=4k direct=1 TIMED'],
];

async function ewfmount(path) {
  const folder = resolve('ewf');
  const raw = `${folder}/ewf1`;
  fs.mkdirSync(folder, { recursive: true });
  run('ewfmount', path, folder);
  return { raw, stop: () => run('umount', folder) };
}

function acquired(compression) {
  const path = `${compression}.E01`;
  if (!fs.existsSync(path))
    run('ewfacquire', '-u', '-q', '-c', compression, '-t', compression, image('half.raw'));
  return path;
}

export async function measureEvidence({ rows, rounds, seconds }) {
  if (!rows.test('EWF')) return;
  printHeading('EWF', 'Unit', 'imgmount', 'ewfmount', 'Ratio');
  for (const [kind, compression] of [
    ['compressed', 'fast'],
    ['not compressed', 'none'],
  ]) {
    const path = acquired(compression);
    for (const [name, unit, job] of JOBS) {
      const [ours, peer] = await alternating(
        rounds,
        ...[imgmount(), ewfmount].map((contender) => () => {
          prepareCache(path, true);
          return withMount(contender, path, { readOnly: true }, ({ raw }) =>
            fio(unit, job)(raw, seconds),
          );
        }),
      );
      printRow(
        `${name} (${kind})`,
        unit,
        rounded(ours),
        rounded(peer),
        `${(ours / peer).toFixed(2)}×`,
      );
    }
  }
}
