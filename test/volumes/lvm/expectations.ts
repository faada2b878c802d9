import { expect } from 'vitest';
import { worded } from '../../../src/advice.js';
import { readBytes } from '../../../src/disk/disk.js';
import { ImgmountError } from '../../../src/errors.js';
import { modelOf, thrownBy, writeBytes } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { openVolumes } from '../../support/volumes.js';
import { save } from './synthetic.js';

export function openImages(images) {
  const paths = save(memoryFolder(), images);
  return { ...openVolumes(paths, { format: 'raw' }), paths };
}

export const logicalNames = ({ volumes }) =>
  volumes.filter(({ type }) => type === 'lvm').map(({ name }) => name);

/** By one plain read, and by what `allocated` says. */
export function expectBytes({ name, disk, problem }, content) {
  expect(problem && worded(problem), name).toBeUndefined();
  expect(readBytes(disk, 0, disk.size).equals(content), name).toBe(true);
  expect(modelOf(disk).read(0, disk.size).equals(content), name).toBe(true);
}

export function expectReadOnly({ name, disk, readOnlyReason }, reason) {
  expect(readOnlyReason, name).toMatch(reason);
  expect(disk.writable, name).toBe(false);
  expect(thrownBy(() => writeBytes(disk, 0, Buffer.from('no'))).code).toBe('read-only');
  expect(thrownBy(() => disk.zero(0, 512, 'punch')).code).toBe('read-only');
}

export function expectProblem({ name, disk, problem }, pattern) {
  expect(disk === undefined, `${name} has no disk`).toBe(true);
  expect(worded(problem)).toMatch(pattern);
}

/** Returns whether it succeeded. */
export function typedErrorsOnly(action) {
  try {
    action();
    return true;
  } catch (error) {
    // A range error would mean that a size from the disk was used without a check.
    if (!(error instanceof ImgmountError) || error.code === 'out-of-range') throw error;
    return false;
  }
}
