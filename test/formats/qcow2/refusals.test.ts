import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { amendImage } from '../../../src/tools/amend.js';
import { checkImage } from '../../../src/tools/check.js';
import { convertImage } from '../../../src/tools/convert.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectImage, noticesOf, thrownBy, withImage } from '../../support/disks.js';
import { memoryFolder, patchFile, peek } from '../../support/files.js';
import { qemuImg } from '../../support/qemu.js';
import {
  childOf,
  compressedImage,
  entryOffsetOf,
  fieldsOf,
  qemuImage,
  setFields,
} from './images.js';

const small = (...steps) => qemuImage('cluster_size=4k', MiB, [[0, 4 * KiB, 1], ...steps]);
const refusalOf = (path) => thrownBy(() => withImage(path, {}, () => {})).message;

test.each([
  ['a raw data file', { incompatibleFeatures: 4n, autoclearFeatures: 2n }, 'raw data file and a'],
  ['its backing name among the fields', { backingFileOffset: 8 }, 'name of its backing file'],
  ['a backing name of 1024 bytes', { backingFileSize: 1024 }, 'name of its backing file'],
])('a child with %s is refused', (_, fields, words) => {
  const { path } = childOf(small(), 'cluster_size=4k', MiB);
  setFields(path, fields);
  expect(refusalOf(path)).toContain(words);
});

test('a snapshot with an empty id makes the image read-only', () => {
  const { path, model } = small('old');
  const idLengthAt = fieldsOf(path).snapshotsOffset + 12;
  patchFile(path, idLengthAt, Buffer.alloc(2));
  expect(noticesOf(path)).toEqual({
    writable: false,
    notices: expect.stringContaining('snapshot table'),
  });
  expectImage(path, model);
});

test('a zero flag in version 2 is a corruption', () => {
  const { path } = qemuImage('compat=0.10,cluster_size=4k', MiB, [[0, 4 * KiB, 1]]);
  patchFile(path, entryOffsetOf(path, 0) + 7, Buffer.of(1));
  expect(checkImage(path).corruptions).toBe(1);
});

test('a header field that is not known outlasts a rewrite of the header', () => {
  const parent = small();
  const { path, model } = childOf(parent, 'cluster_size=4k', MiB);
  const { headerLength, backingFileOffset } = fieldsOf(path);
  const field = Buffer.from('new data');
  patchFile(path, headerLength, Buffer.concat([field, peek(path, headerLength, KiB)]));
  setFields(path, { headerLength: headerLength + 8, backingFileOffset: backingFileOffset + 8 });
  amendImage(path, { backing_file: parent.path });
  expect(peek(path, headerLength, 8)).toEqual(field);
  expectImage(path, model);
});

test('an image with a bitmap or a data file is not downgraded', () => {
  const downgrading = ({ path }) => thrownBy(() => amendImage(path, { compat: '0.10' })).message;
  const tracked = small();
  qemuImg('bitmap', '--add', tracked.path, 'daily');
  expect(downgrading(tracked)).toContain('cannot have persistent bitmaps');
  const folder = memoryFolder();
  const split = qemuImage(`data_file=${folder}/data.img`, MiB, [], { folder });
  expect(downgrading(split)).toContain('cannot have a data file');
});

test.each([
  ['preallocation', 'metadata'],
  ['data_file', 'data.img'],
])('a compressed copy cannot have %s', async (key, value) => {
  const { folder, path } = small();
  const options = { compress: true, formatOptions: { [key]: value } };
  await expect(convertImage(path, join(folder, 'out.qcow2'), options)).rejects.toThrow(key);
});

test('a damaged compressed cluster passes the check, and fails when it is read', () => {
  const { path } = compressedImage(memoryFolder(), 'cluster_size=4k', 64 * KiB);
  const hostOffset = peek(path, entryOffsetOf(path, 0), 8).readUInt32BE(4);
  patchFile(path, hostOffset, Buffer.alloc(16, 0xff));
  expect(checkImage(path).findings).toEqual([]);
  withImage(path, {}, (disk) => expect(thrownBy(() => readBytes(disk, 0, 1)).code).toBe('corrupt'));
});
