import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import * as library from '../../dist/index.js';
import { thrownBy } from '../support/disks.js';
import { tempFolder } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import { qemuIo } from '../support/qemu.js';

test.each([
  [{ readonly: true }, 'Did you mean readOnly?'],
  [{ 'read-only': true }, 'Did you mean readOnly?'],
  [{ writable: false }, 'Did you mean readOnly?'],
  [{ allowPath: ['/'] }, 'Did you mean allowPaths?'],
  [{ overlya: 'x.qcow2' }, 'Did you mean overlay?'],
  [{ readOnly: 'false' }, 'readOnly must be true or false'],
  [{ backing: 'base.qcow2' }, 'backing must be an array of strings'],
  [{ cache: 'none' }, '"writethrough" or "writeback"'],
  [{ onNotice: true }, 'must be a function'],
  ['ro', 'must be an object'],
])('the options %j are refused by every call', async (options, message) => {
  const folder = tempFolder();
  const path = emptyImage(folder);
  const refusal = { code: 'invalid-argument', message: expect.stringContaining(message) };
  expect(thrownBy(() => library.open(path, options))).toMatchObject(refusal);
  expect(thrownBy(() => library.describe(path, options))).toMatchObject(refusal);
  await expect(library.mount(path, join(folder, 'mnt'), options)).rejects.toMatchObject(refusal);
  expect(fs.readdirSync(folder)).toEqual(['disk.qcow2']);
});

test('a path or data of the wrong type is refused', async () => {
  expect(thrownBy(() => library.open(3)).code).toBe('invalid-argument');
  await expect(library.unmount()).rejects.toMatchObject({ code: 'invalid-argument' });
  const disk = library.open(emptyImage(tempFolder()));
  expect(thrownBy(() => disk.write(0, 'text')).code).toBe('invalid-argument');
  disk.close();
});

test("internal options do not get through, and a caller's own are left alone", () => {
  const wrapIo = vi.fn();
  const options = {
    wrapIo,
    cacheSizes: { total: 1 },
    jobName: 'nightly',
    overlay: undefined,
    partitions: true,
  };
  library.open(emptyImage(tempFolder()), options).close();
  expect(wrapIo).not.toHaveBeenCalled();
});

test('disposing of a disk closes and unlocks it', () => {
  const path = emptyImage(tempFolder());
  const disk = library.open(path);
  disk.write(0, Buffer.alloc(512, 7));
  disk[Symbol.dispose]();
  qemuIo('qcow2', path, ['read -P 7 0 512', 'write 0 512']);
  expect(thrownBy(() => disk.flush()).message).toContain('closed');
});

test('readWrite fails where the disk would be read-only', () => {
  const path = emptyImage(tempFolder());
  fs.chmodSync(path, 0o444);
  expect(thrownBy(() => library.open(path, { readWrite: true })).code).toBe('read-only');
});
