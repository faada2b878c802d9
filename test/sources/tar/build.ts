import * as fs from 'node:fs';
import { join } from 'node:path';
import { KiB } from '../../../src/units.js';
import { B } from '../../support/archives.js';
import { memoryFolder, writeSparse } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';

export const SPARSE_FORMS = {
  'old GNU': ['tar', '-S', '--format=oldgnu'],
  'pax 0.0': ['tar', '-S', '--format=pax', '--sparse-version=0.0'],
  'pax 0.1': ['tar', '-S', '--format=pax', '--sparse-version=0.1'],
  'pax 1.0': ['tar', '-S', '--format=pax', '--sparse-version=1.0'],
  bsdtar: ['bsdtar', '--format=pax'],
};

/** `count` ranges of 4 KiB, with holes before, between and after them. */
export const scattered = (count) => ({
  size: (count + 2) * 16 * KiB,
  ranges: Array.from({ length: count }, (_, index) => [(index + 1) * 16 * KiB, 4 * KiB]),
});

/** A tar with a sparse file, and `b.img` behind it. */
export function sparseTar(form, { size, ranges }, name = 'disk.raw') {
  const folder = memoryFolder();
  const random = new Random('sparse');
  const pieces = ranges.map(([offset, length]) => ({ offset, bytes: random.bytes(length) }));
  const model = new Model(size);
  for (const { offset, bytes } of pieces) model.write(offset, bytes);
  writeSparse(join(folder, name), { size, pieces });
  fs.writeFileSync(join(folder, 'b.img'), B);
  const path = join(folder, 'image.tar');
  const [program, ...flags] = SPARSE_FORMS[form];
  run(program, [...flags, '-cf', path, '-C', folder, name, 'b.img']);
  return { path, model };
}
