import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { withPinned } from '../../src/host/pinned-path.js';
import { sourceAt } from '../../src/sources/list.js';
import { glance } from '../../src/sources/source.js';
import { commitImage } from '../../src/tools/commit.js';
import { describeImage } from '../../src/tools/info.js';
import { createImage } from '../../src/tools/create.js';
import { MiB } from '../../src/units.js';
import { noticesOf, thrownBy, withImage, writeBytes } from '../support/disks.js';
import { fingerprint, peek, tempFolder } from '../support/files.js';
import { emptyFile, emptyImage } from '../support/guest-disk.js';
import { qemuIo } from '../support/qemu.js';
import { run } from '../support/run.js';

/** A folder for the image, `home`, with `home/sub` and a sibling, `away`. */
function layout() {
  const root = tempFolder();
  const [home, away] = [join(root, 'home'), join(root, 'away')];
  for (const folder of [join(home, 'sub'), away]) fs.mkdirSync(folder, { recursive: true });
  const child = (parent, format, name = 'child.qcow2') =>
    emptyImage(home, 'qcow2', MiB, name, '-u', '-b', parent, '-F', format);
  const flat = (name) => {
    fs.writeFileSync(
      join(home, 'flat.vmdk'),
      `version=1\nCID=12345678\nparentCID=ffffffff\ncreateType="monolithicFlat"\nRW 2048 FLAT "${name}" 0\n`,
    );
    return join(home, 'flat.vmdk');
  };
  return { root, home, away, child, flat };
}

function filled(folder, format, name) {
  const path = emptyImage(folder, format, MiB, name);
  qemuIo(format, path, ['write -P 9 0 4k']);
  return path;
}

function firstByte(path, options = {}) {
  const notices = [];
  const byte = withImage(
    path,
    { ...options, onNotice: (notice) => notices.push(notice) },
    (disk) => readBytes(disk, 0, 1)[0],
  );
  return { byte, notices };
}

function expectRefused(path, allow, options = {}) {
  const opened = [];
  const wrapIo = (io, file) => (opened.push(file), io);
  const error = thrownBy(() => firstByte(path, { ...options, wrapIo }));
  expect(error).toMatchObject({
    code: 'reference-refused',
    message: expect.stringContaining(`--allow-path ${allow}`),
  });
  expect(opened.filter((file) => file !== path)).toEqual([]);
  expect(firstByte(path, { ...options, allowPaths: [allow] }).byte).toBe(9);
}

describe('a file that an image names', () => {
  test('is followed quietly inside the directory tree if it has a header, and beside the image if not', () => {
    const { home, child } = layout();
    filled(join(home, 'sub'), 'qcow2', 'base.qcow2');
    filled(home, 'raw', 'base.img');
    expect(firstByte(child('sub/base.qcow2', 'qcow2'), { confine: true })).toEqual({
      byte: 9,
      notices: [],
    });
    expect(firstByte(child('base.img', 'raw'), { confine: true })).toEqual({
      byte: 9,
      notices: [],
    });
  });

  test('is followed outside with a notice if it is a parent with a header, unless confined', () => {
    const { away, child } = layout();
    const path = child(filled(away, 'qcow2', 'base.qcow2'), 'qcow2');
    expect(firstByte(path)).toEqual({ byte: 9, notices: [expect.stringContaining('outside')] });
    expectRefused(path, away, { confine: true });
  });

  test.each(['raw parent', 'flat extent'])(
    'as a %s is refused outside, in a subfolder, as a dot-file and through a link',
    (role) => {
      const { home, away, child, flat } = layout();
      const naming = (name) => (role === 'raw parent' ? child(name, 'raw') : flat(name));
      fs.symlinkSync(filled(away, 'raw', 'secret'), join(home, 'link'));
      filled(join(home, 'sub'), 'raw', 'secret');
      filled(home, 'raw', '.secret');
      expectRefused(naming('../away/secret'), away);
      expectRefused(naming(join(away, 'secret')), away);
      expectRefused(naming('link'), away);
      expectRefused(naming('sub/secret'), join(home, 'sub'));
      expectRefused(naming('.secret'), home);
    },
  );

  test('counts as having no header when it is to be read as raw', () => {
    const { away, child } = layout();
    expect(thrownBy(() => firstByte(child(filled(away, 'qcow2', 'other.qcow2'), 'raw'))).code).toBe(
      'reference-refused',
    );
  });

  test('is allowed when the user names it', () => {
    const { away, child } = layout();
    expect(
      firstByte(child('gone.img', 'raw'), {
        backing: [filled(away, 'raw', 'moved')],
        confine: true,
      }).byte,
    ).toBe(9);
  });

  test('is refused if it is a device, a pipe or a directory, without blocking', () => {
    const { home, child } = layout();
    run('mkfifo', [join(home, 'pipe')]);
    for (const name of ['pipe', 'sub', '/dev/zero'])
      expect(thrownBy(() => firstByte(child(name, 'raw'))).code).toBe('unknown-format');
    expect(thrownBy(() => firstByte(join(home, 'pipe'))).message).toContain('pipe');
  });

  test('cannot be the image itself, nor lead back to it', () => {
    const { child, flat } = layout();
    child('child.qcow2', 'qcow2', 'other.qcow2');
    expect(
      thrownBy(() => firstByte(child('other.qcow2', 'qcow2'), { readOnly: true })).message,
    ).toContain('cycle');
    expect(thrownBy(() => firstByte(child('child.qcow2', 'qcow2'))).message).toContain('cycle');
    expect(thrownBy(() => firstByte(flat('flat.vmdk'))).code).toBe('corrupt');
  });

  test('is shown by info when refused, and is not committed into when outside', () => {
    const { root, away, child } = layout();
    const secret = filled(away, 'raw', 'secret');
    expect(describeImage(child(secret, 'raw'))).toMatchObject({
      'backing-filename': secret,
      problem: expect.stringContaining('--allow-path'),
    });
    const path = child(filled(away, 'qcow2', 'base.qcow2'), 'qcow2');
    qemuIo('qcow2', path, ['write -P 1 0 4k']);
    const before = fingerprint(root);
    expect(thrownBy(() => commitImage(path)).message).toContain(`--allow-path ${away}`);
    expect(fingerprint(root)).toEqual(before);
    commitImage(path, { allowPaths: [away] });
    qemuIo('qcow2', join(away, 'base.qcow2'), ['read -P 1 0 4k']);
  });

  test('is the file that was vetted, although its path is swapped for a link meanwhile', () => {
    const { home, away } = layout();
    fs.writeFileSync(join(home, 'data'), 'vetted');
    fs.writeFileSync(join(away, 'secret'), 'secret');
    withPinned(join(home, 'data'), (pinned) => {
      fs.rmSync(join(home, 'data'));
      fs.symlinkSync(join(away, 'secret'), join(home, 'data'));
      const descriptor = pinned.open(false);
      expect(fs.readFileSync(descriptor, 'utf8')).toBe('vetted');
      fs.closeSync(descriptor);
    });
  });

  test('is refused if it was swapped between being vetted and being opened', () => {
    const { home, away } = layout();
    for (const path of [join(home, 'data'), join(away, 'secret')]) fs.writeFileSync(path, 'text');
    const source = sourceAt(join(home, 'data'));
    fs.rmSync(join(home, 'data'));
    fs.symlinkSync(join(away, 'secret'), join(home, 'data'));
    expect(thrownBy(() => glance(source, () => {})).message).toContain('replaced');
  });

  test('may be the 255th of a chain', () => {
    const { home } = layout();
    filled(home, 'qed', '0.qed');
    for (let depth = 1; depth <= 255; depth++)
      emptyImage(
        home,
        'qed',
        MiB,
        `${depth}.qed`,
        '-u',
        '-b',
        `${depth - 1}.qed`,
        '-F',
        'qed',
        '-o',
        'cluster_size=4k',
      );
    expect(firstByte(join(home, '255.qed'))).toEqual({ byte: 9, notices: [] });
  });
});

describe('a base with a child beside it', () => {
  test.each(['qcow2', 'qed', 'vmdk', 'vhd', 'vhdx', 'vdi'])(
    'opens read-only and names the newest child (%s)',
    (format) => {
      const folder = tempFolder();
      const [base, middle, top] = ['base', 'z', 'a'].map((name) =>
        join(folder, `${name}.${format}`),
      );
      createImage(base, { size: 4 * MiB });
      createImage(middle, { parent: base });
      createImage(top, { parent: middle });
      expect(firstByte(base).notices).toEqual([
        expect.stringMatching(new RegExp(`read-only.*${top}.*--allow-parent-write`)),
      ]);
      for (const options of [{ readOnly: true }, { ephemeral: true }])
        expect(firstByte(base, options).notices).toEqual([expect.stringContaining(top)]);
      expect(describeImage(base).warnings).toEqual([expect.stringContaining(top)]);
      const writable = (path, options) => withImage(path, options, (disk) => disk.writable);
      expect([
        writable(base),
        writable(middle),
        writable(top),
        writable(base, { allowParentWrite: true }),
      ]).toEqual([false, false, true, true]);
    },
  );
});

describe('probing', () => {
  test('a file that is only named as packed is refused, unless it starts as a disk does', () => {
    const path = join(tempFolder(), 'disk.img.gz');
    fs.writeFileSync(path, Buffer.alloc(1024));
    expect(thrownBy(() => noticesOf(path)).message).toContain('does not start as one');
    fs.writeFileSync(path, Buffer.alloc(1024, '55aa', 'hex'));
    expect(noticesOf(path).writable).toBe(true);
  });

  test.each([
    ['HTML', '\n<!DOCTYPE html><title>404</title>'],
    ['Git LFS', 'version https://git-lfs.github.com/spec/v1\n'],
    ['empty', ''],
    ["VM's settings", '.encoding = "UTF-8"\nconfig.version = "8"\n'],
    ['XML', '<?xml version="1.0"?><VirtualBox/>'],
  ])('a file that is really %s is refused as that, under any name', (kind, content) => {
    for (const name of ['disk.vmdk', 'disk.img', 'disk.ova']) {
      const path = join(tempFolder(), name);
      fs.writeFileSync(path, content);
      expect(thrownBy(() => firstByte(path))).toMatchObject({
        code: 'unknown-format',
        message: expect.stringContaining(kind),
      });
    }
  });

  test.each(['vmdk', 'qcow2', 'qed', 'vhd', 'vhdx', 'avhdx', 'vdi', 'ova'])(
    'a .%s without a signature is not taken for raw',
    (extension) => {
      const path = filled(tempFolder(), 'raw', `disk.${extension}`);
      expect(thrownBy(() => firstByte(path)).message).toContain('--format raw');
      expect(firstByte(path, { format: 'raw' }).byte).toBe(9);
    },
  );

  test("an image under another format's name is probed as what it is", () => {
    expect(firstByte(filled(tempFolder(), 'qcow2', 'disk.vmdk')).byte).toBe(9);
  });

  test.each(['qcow2', 'qed', 'vmdk', 'vpc', 'vhdx', 'vdi', 'parallels'])(
    'a probed raw image refuses a %s header, also in pieces',
    (format) => {
      const folder = tempFolder();
      const header = peek(emptyImage(folder, format, MiB, 'other'), 0, 512);
      const path = emptyFile(join(folder, 'disk.img'), MiB);
      withImage(path, {}, (disk) => {
        expect(thrownBy(() => writeBytes(disk, 0, header))).toMatchObject({ errno: 'EPERM' });
        expect(
          thrownBy(() =>
            header.forEach((byte, offset) => writeBytes(disk, offset, Buffer.from([byte]))),
          ).errno,
        ).toBe('EPERM');
        if (format === 'vpc')
          expect(thrownBy(() => writeBytes(disk, MiB - 512, header)).errno).toBe('EPERM');
      });
      expect(describeImage(path).format).toBe('raw');
      withImage(path, { format: 'raw' }, (disk) => writeBytes(disk, 0, header));
      expect(peek(path, 0, 512)).toEqual(header);
    },
  );

  test('so does a fixed VHD whose name does not say what it is', () => {
    const folder = tempFolder();
    const header = peek(emptyImage(folder), 0, 512);
    const write = (name) =>
      withImage(emptyImage(folder, 'vpc', MiB, name, '-o', 'subformat=fixed'), {}, (disk) =>
        writeBytes(disk, 0, header),
      );
    expect(thrownBy(() => write('fixed.img')).errno).toBe('EPERM');
    write('fixed.vhd');
    expect(describeImage(join(folder, 'fixed.vhd')).format).toBe('vhd');
  });
});
