import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { KiB, MiB } from '../../../src/units.js';
import { sevenZipCompare } from '../../support/seven-zip.js';
import { qemuVariant } from '../../support/variant.js';
import { expectChain, expectValid, makeVdi, makeVersion0 } from './images.js';

// QEMU calls the count that a crash leaves an error, so VirtualBox's rules judge those states.
const judgeCrashed = (path) => expectValid(path, { leaks: true });
const judgeWith =
  (...parents) =>
  (path, rawPath) =>
    expectChain([...parents.map((name) => join(dirname(path), name)), path], readFileSync(rawPath));

const large = { unitBytes: 4 * KiB, spanBytes: 16 * KiB };
// The map's first sector ends at 512 KiB.
const small = { unitBytes: 4 * KiB, spanBytes: 24 * KiB, hotspots: [0, 512 * KiB], judgeCrashed };
const size = 560 * KiB + 512;
const some = (byte, ...indexes) => indexes.map((index, at) => [index, byte + at]);

const andSevenZip = (judge) => (path, rawPath) => {
  judge(path, rawPath);
  sevenZipCompare('vdi', path, rawPath);
};
const fixed = qemuVariant(
  'vdi, static',
  [{ format: 'vdi', size: 64 * KiB, create: 'static=on' }],
  large,
);

export const variants = [
  { ...fixed, judge: andSevenZip(fixed.judge), judgeCrashed },
  {
    name: 'vdi, dynamic with blocks of 1 MiB',
    build: (folder) =>
      makeVdi(join(folder, 'disk.vdi'), {
        size: 4 * MiB + 1536,
        blockBytes: MiB,
        blocks: [[1, 0]],
      }),
    ...large,
    hotspots: [MiB, 2 * MiB, 4 * MiB],
    judge: andSevenZip(judgeWith()),
    judgeCrashed,
  },
  {
    name: 'vdi, small blocks with extra data',
    build: (folder) =>
      makeVdi(join(folder, 'disk.vdi'), {
        size,
        extraBytes: 512,
        blocks: some(1, 3, 4, 140, 127, 128, 0),
      }),
    ...small,
    judge: judgeWith(),
  },
  {
    name: 'vdi, differencing on undo on a shorter base, in Snapshots/',
    build(folder) {
      const base = makeVdi(join(folder, 'base.vdi'), {
        size: 520 * KiB,
        blockBytes: 16 * KiB,
        blocks: some(1, 0, 1, 31, 32, 30),
      });
      const undo = makeVdi(join(folder, 'Snapshots/undo.vdi'), {
        size,
        type: 3,
        parent: base,
        blocks: [...some(20, 2, 129, 135, 140), [1, 0], [126, 0]],
      });
      const blocks = [...some(40, 127, 5, 6), [2, 0]];
      return makeVdi(join(folder, 'Snapshots/top.vdi'), { size, parent: undo, blocks });
    },
    ...small,
    judge: judgeWith('../base.vdi', 'undo.vdi'),
  },
  {
    name: 'vdi, version 0.2',
    build: (folder) => makeVersion0(join(folder, 'old.vdi'), { size, blocks: some(1, 128, 1, 2) }),
    ...small,
    readOnly: true,
  },
];
