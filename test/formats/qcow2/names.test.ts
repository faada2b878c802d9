import { once } from 'node:events';
import * as fs from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { commitImage } from '../../../src/tools/commit.js';
import { describeImage } from '../../../src/tools/info.js';
import { KiB } from '../../../src/units.js';
import { expectImage, noticesOf, thrownBy, withImage } from '../../support/disks.js';
import { memoryFolder, patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { run } from '../../support/run.js';
import { expectQemuAgrees, fieldsOf, fill, qemuImage, setFields } from './images.js';

const SIZE = 16 * KiB;
const base = () => qemuImage('cluster_size=4k', SIZE, [[0, 5 * KiB, 1]]);
const json = (options) => `json:${JSON.stringify(options)}`;
const errorOf = (path, options = {}) => thrownBy(() => withImage(path, options, () => {}));

/** QEMU records the name without opening it. Without `stated`, the header has no format. */
function childOn(folder, name, stated, format = 'qcow2') {
  const path = join(folder, `child.${format}`);
  qemuImg('create', '-q', '-f', format, '-u', '-b', name, '-F', stated ?? 'vmdk', path, SIZE);
  if (!stated && format === 'qcow2')
    patchFile(path, fieldsOf(path).headerLength, Buffer.from('none'));
  return path;
}

/** What QEMU shows, when it runs in the image's folder. */
function qemuView(folder, path) {
  const raw = join(memoryFolder(), 'view.raw');
  run('qemu-img', ['convert', '-O', 'raw', path, raw], { cwd: folder });
  return Model.of(fs.readFileSync(raw));
}

const file = { driver: 'file', filename: 'disk.qcow2' };

describe.each(['qcow2', 'qed'])('the parent of a %s', (format) => {
  // The parent is a qcow2, so taking it for raw shows other bytes.
  test.each([
    ['file:disk.qcow2', 'qcow2'],
    ['file:FOLDER/disk.qcow2', 'raw'],
    [json({ driver: 'qcow2', file: { ...file, filename: 'FOLDER/disk.qcow2' } }), 'qcow2'],
    [json({ 'file.driver': 'file', 'file.filename': 'disk.qcow2' })],
    [json({ driver: 'raw', offset: 0, file })],
    [json({ driver: 'qcow2', file }), 'raw'],
    [json(file)],
    [json({ driver: 'raw', file: { driver: 'qcow2', file: { driver: 'raw', file } } })],
    [json({ driver: 'compress', file: { driver: 'qcow2', file } })],
    [
      json({
        cache: { 'no-flush': true },
        'l2-cache-size': 65536,
        file: { ...file, locking: 'off' },
      }),
    ],
    [`json: {'file': {'filename': 'd\\u0069sk.qcow2', "node-name": 'n'}}`],
  ])('is read as QEMU reads it: %s (%s)', (name, stated) => {
    const { folder } = base();
    const path = childOn(folder, name.replace('FOLDER', folder), stated, format);
    expectImage(path, qemuView(folder, path));
    expect(noticesOf(path).notices).toBe('');
  });

  test('is guarded, and takes a commit, under such a name too', () => {
    const parent = base();
    const name = json({ driver: 'qcow2', file: { filename: parent.path } });
    const path = childOn(parent.folder, name, 'qcow2', format);
    expect(noticesOf(parent.path).writable).toBe(false);
    withImage(path, {}, (disk) => fill(disk, parent.model, 512, 512, 2));
    commitImage(path);
    expectQemuAgrees(parent);
    expect(describeImage(path)).toMatchObject({
      'backing-filename': name,
      'full-backing-filename': parent.path,
    });
  });

  test('passes the gate like any other', () => {
    const outside = base();
    for (const name of [`file:${outside.path}`, json({ file: { filename: outside.path } })]) {
      const path = childOn(memoryFolder(), name, 'qcow2', format);
      expect(noticesOf(path).notices).toMatch(/outside its directory/);
      expect(errorOf(path, { confine: true }).code).toBe('reference-refused');
    }
    const asRaw = json({ driver: 'raw', file: { filename: outside.path } });
    const path = childOn(memoryFolder(), asRaw, undefined, format);
    expect(errorOf(path).message).toMatch(/without an image header/);
    expectImage(path, qemuView(outside.folder, path), { allowPaths: [outside.folder] });
  });

  test('is refused by name if it is no plain, whole file, and nothing is contacted', async () => {
    const { folder, path: copy, model } = base();
    let connections = 0;
    const server = createServer((socket) => (connections++, socket.destroy()));
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    onTestFinished(() => server.close());
    const { address: host, port } = server.address();
    for (const [name, reason] of [
      // A file of the export's name lies beside the child, and must not be taken for it.
      [`nbd://${host}:${port}/disk.qcow2`, '"nbd" protocol'],
      [`nbd:${host}:${port}`, '"nbd" protocol'],
      [`http://user:secret@${host}:${port}/disk.qcow2`, '"http" protocol'],
      [`blkdebug::${copy}`, '"blkdebug" protocol'],
      [json({ file: { driver: 'nbd', server: { type: 'inet', host, port } } }), '"nbd" driver'],
      [json({ driver: 'luks', 'key-secret': 'secret', file }), '"luks" driver'],
      [json({ file: { driver: 'raw', offset: 512, file } }), '"offset" option'],
      [json({ driver: 'raw', size: 512, file }), '"size" option'],
      [json({ driver: 'qcow2', backing: null, file }), '"backing" option'],
      [json({ driver: 'qcow2', 'data-file': file, file }), '"data-file" option'],
      [json({ driver: 'qcow2', file: 'node0' }), '"file" option'],
      [json({ driver: 'qcow2', file: { driver: 'vmdk', file } }), 'inside another image'],
      [json({ 'file.filename': 'other', file }), 'malformed'],
      [json({ driver: 'qcow2' }), 'names no file'],
      ['json:{"file":', 'malformed'],
    ]) {
      const path = childOn(folder, name, 'qcow2', format);
      const { code, message } = errorOf(path);
      expect({ code, message }).toEqual({
        code: 'unsupported',
        message: expect.stringContaining(reason),
      });
      expect(message).not.toContain('secret');
      expect(describeImage(path).problem).toBe(message);
      expectImage(path, model, { backing: [copy] });
    }
    // Connections are accepted in order, so an earlier one is counted before this one ends.
    await once(connect(port, host), 'close');
    expect(connections).toBe(1);
  });
});

test('a name and a format end at a NUL, and the last of two formats counts', () => {
  const { folder, model } = base();
  const path = childOn(folder, 'disk.qcow2', 'raw');
  const { headerLength, backingFileOffset, backingFileSize } = fieldsOf(path);
  const [start, second] = [
    headerLength + 16,
    Buffer.from('\xe2\x79\x2a\xca\0\0\0\x08qcow2\0\0\0', 'latin1'),
  ];
  patchFile(path, start, Buffer.concat([second, peek(path, start, KiB)]));
  setFields(path, {
    backingFileOffset: backingFileOffset + 16,
    backingFileSize: backingFileSize + 2,
  });
  expectQemuAgrees({ path, model });
  expectImage(path, model);
});

describe('a data file', () => {
  function withDataFile(name) {
    const folder = memoryFolder();
    const image = qemuImage(`data_file=${folder}/data.img`, SIZE, [[0, KiB, 1]], { folder });
    const stored = name.replace('FOLDER', folder).replaceAll(',', ',,');
    qemuImg('amend', '-o', `data_file=${stored}`, image.path);
    return image;
  }
  const data = { filename: 'FOLDER/data.img' };

  test.each(['file:FOLDER/data.img', json(data), json({ driver: 'raw', file: data })])(
    'is read and written as %s',
    (name) => {
      const image = withDataFile(name);
      withImage(image.path, {}, (disk) => fill(disk, image.model, 512, KiB, 2));
      // Only older versions of QEMU follow such a name, so it is given the file.
      const { folder, path, model } = image;
      const source = `driver=qcow2,file.filename=${path},data-file.filename=${folder}/data.img`;
      const wanted = `driver=raw,file.filename=${model.save(join(folder, 'model.raw'))}`;
      qemuImg('compare', '--image-opts', source, wanted);
    },
  );

  test.each([
    [json({ driver: 'raw', offset: 512, file: data }), /data file is opened with QEMU's "offset"/],
    [json({ driver: 'qcow2', file: data }), /data file is a qcow2 image/],
  ])('is refused as %s', (name, reason) => {
    expect(errorOf(withDataFile(name).path).message).toMatch(reason);
  });

  test('is the file that has just this name, if there is one', () => {
    const { folder, path, model } = withDataFile('file:data.img');
    expectImage(path, model);
    model.fill(0, KiB, 3).save(join(folder, 'file:data.img'));
    expectImage(path, model);
  });

  test('passes the gate like any other', () => {
    const outside = new Model(SIZE).save(join(memoryFolder(), 'other.img'));
    expect(errorOf(withDataFile(json({ filename: outside })).path).code).toBe('reference-refused');
  });
});
