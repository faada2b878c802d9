import { join } from 'node:path';
import { expect, test } from 'vitest';
import { HEADER } from '../../../src/formats/qed/header.js';
import { checkImage } from '../../../src/tools/check.js';
import { createImage } from '../../../src/tools/create.js';
import { resizeImage } from '../../../src/tools/resize.js';
import { MiB, TiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { memoryFolder, patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuCheck } from '../../support/qemu.js';

function created(formatOptions = {}) {
  const path = join(memoryFolder(), 'disk.qed');
  createImage(path, { size: 4 * MiB, formatOptions });
  return path;
}

test.each([
  [{ cluster_size: '2k' }, 'from 4K to 64M'],
  [{ table_size: '1' }, '2, 4, 8 or 16'],
  [{ cluster_size: '64M' }, 'a smaller table_size'],
])('an image that QEMU could not open is not made (%j)', (options, words) => {
  expect(thrownBy(() => created(options)).message).toContain(words);
});

test('tables of one cluster are read and written', () => {
  const path = created({ cluster_size: '4k', table_size: '2' });
  patchFile(path, 0, HEADER.patch(peek(path, 0, HEADER.bytes), { tableSize: 1 }));
  // A table maps 2 MiB, so this write needs two of them.
  const [offset, bytes] = [2 * MiB - 100, Buffer.alloc(200, 3)];
  withImage(path, {}, (disk) => writeBytes(disk, offset, bytes));
  expectImage(path, new Model(4 * MiB).write(offset, bytes));
  expect(checkImage(path).corruptions).toBe(0);
});

test('a disk with the default tables grows to 64 TiB, and no further', () => {
  const path = created();
  resizeImage(path, { to: 64 * TiB });
  qemuCheck('qed', path);
  expect(thrownBy(() => resizeImage(path, { by: 512 })).message).toContain('at most 64 TiB');
});
