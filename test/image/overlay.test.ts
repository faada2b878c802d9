import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { amendImage } from '../../src/tools/amend.js';
import { commitImage } from '../../src/tools/commit.js';
import { changeSnapshot } from '../../src/tools/snapshot.js';
import { KiB, MiB } from '../../src/units.js';
import { expectImage, noticesOf, thrownBy, withImage, writeBytes } from '../support/disks.js';
import { fingerprint, memoryFolder, patchFile, tempFolder } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import {
  cleanUpUnder,
  isRunning,
  lacksRoot,
  mountImage,
  onFile,
  until,
} from '../support/mounts.js';
import { qemuCheck, qemuCompare, qemuImg, qemuIo } from '../support/qemu.js';
import { run } from '../support/run.js';
import { buildWithQemu } from '../support/variant.js';

const SHAPE = { unitBytes: 64 * KiB, spanBytes: 256 * KiB };
const ONES = Buffer.alloc(1000, 1);

function withOverlay(format = 'vmdk', create = undefined) {
  const folder = tempFolder();
  const { path, model } = buildWithQemu(folder, [{ format, size: 4 * MiB, create }], SHAPE);
  const overlay = join(folder, 'overlay.qcow2');
  const before = fingerprint(folder);
  withImage(path, { overlay }, (disk) => writeBytes(disk, 70_000, ONES));
  return { folder, path, overlay, before, model: model.write(70_000, ONES) };
}

describe('--overlay', () => {
  test.each(['raw', 'qcow2', 'vmdk', 'vhdx'])(
    'takes the writes and leaves a %s untouched; QEMU reads it too',
    (format) => {
      const { folder, path, overlay, before, model } = withOverlay(format);
      expect(fingerprint(folder)).toMatchObject(before);
      expectImage(path, model, { overlay });
      expectImage(overlay, model);
      qemuCompare('qcow2', overlay, model.save(join(tempFolder(), 'model.raw')));
      qemuCheck('qcow2', overlay);
    },
  );

  test('makes a write-protected image writable', () => {
    const { path, overlay } = withOverlay();
    fs.chmodSync(path, 0o444);
    expect(withImage(path, { allowParentWrite: true }, (disk) => disk.writable)).toBe(false);
    expect(withImage(path, { overlay }, (disk) => disk.writable)).toBe(true);
  });

  test('is refused for another image, and once its base or an extent of it has changed', () => {
    const { folder, path, overlay } = withOverlay('vmdk', 'subformat=monolithicFlat');
    const refusal = (image, options) => thrownBy(() => withImage(image, options, () => {}));
    expect(refusal(emptyImage(folder, 'vmdk', 4 * MiB, 'other.vmdk'), { overlay }).code).toBe(
      'parent-mismatch',
    );
    patchFile(path.replace('.vmdk', '-flat.vmdk'), 0, ONES);
    expect(refusal(path, { overlay }).code).toBe('parent-mismatch');
    expect(refusal(overlay, {}).code).toBe('parent-mismatch');
  });

  test('says how to relink after a mere copy, and that works', () => {
    const { path, overlay, model } = withOverlay();
    const copy = join(tempFolder(), 'copy.vmdk');
    fs.copyFileSync(path, copy);
    const { message } = thrownBy(() => withImage(copy, { overlay }, () => {}));
    expect(message).toContain(`imgmount amend ${overlay} -o backing_file=${copy}`);
    amendImage(overlay, { backing_file: copy });
    expectImage(copy, model, { overlay });
  });

  test('is not made by a read-only mount', () => {
    const folder = tempFolder();
    const path = emptyImage(folder);
    expect(noticesOf(path, { overlay: join(folder, 'new.qcow2'), readOnly: true })).toEqual({
      writable: false,
      notices: expect.stringContaining('no such overlay'),
    });
    expect(fs.readdirSync(folder)).toEqual(['disk.qcow2']);
  });

  test('guards its base only while it holds changes, and can be used again afterwards', () => {
    const { path, overlay, model } = withOverlay();
    expect(noticesOf(path).writable).toBe(false);
    commitImage(overlay);
    withImage(path, {}, (disk) => writeBytes(disk, 0, ONES));
    expectImage(path, model.write(0, ONES), { overlay });
    withImage(path, { overlay }, (disk) => writeBytes(disk, 5000, ONES));
    qemuCompare('qcow2', overlay, model.write(5000, ONES).save(join(tempFolder(), 'model.raw')));
    expect(noticesOf(path).writable).toBe(false);
  });

  test('is read, and only read, over a changed base with --ignore-parent-id', () => {
    const { path, overlay, model } = withOverlay();
    const options = { overlay, ignoreParentId: true };
    expect(noticesOf(path, options)).toEqual({ writable: true, notices: '' });
    fs.utimesSync(path, 1, 1);
    expect(noticesOf(path, options)).toEqual({
      writable: false,
      notices: expect.stringMatching(/modification time differs.*may be inconsistent/),
    });
    expectImage(path, model, options);
    expect(thrownBy(() => noticesOf(path, { ...options, readWrite: true })).code).toBe('read-only');
  });

  test.each(['vmdk', 'raw'])(
    'in another directory than its %s is committed with the --backing that the error gives',
    (format) => {
      const { path, model } = buildWithQemu(tempFolder(), [{ format, size: 4 * MiB }], SHAPE);
      const overlay = join(fs.mkdtempSync(join(tempFolder(), 'deep')), 'fix.qcow2');
      withImage(path, { overlay }, (disk) => writeBytes(disk, 0, ONES));
      const [, backing] = /--backing (\S+)/.exec(thrownBy(() => commitImage(overlay)).message);
      commitImage(overlay, { backing: [backing] });
      qemuCompare(format, path, model.write(0, ONES).save(join(tempFolder(), 'model.raw')));
    },
  );

  test('remembers the snapshot that it lies on', () => {
    const folder = tempFolder();
    const [path, overlay] = [emptyImage(folder), join(folder, 'overlay.qcow2')];
    qemuIo('qcow2', path, ['write -P 1 0 4k']);
    qemuImg('snapshot', '-c', 'old', path);
    qemuIo('qcow2', path, ['write -P 2 0 4k']);
    withImage(path, { overlay, snapshot: 'old' }, (disk) => writeBytes(disk, 1, Buffer.from([3])));
    expect([...withImage(overlay, {}, (disk) => readBytes(disk, 0, 3))]).toEqual([1, 3, 1]);
    expect(thrownBy(() => withImage(path, { overlay }, () => {})).message).toContain(
      '--snapshot old',
    );
  });

  test('keeps its snapshot from being deleted', () => {
    const folder = tempFolder();
    const [path, overlay] = [emptyImage(folder), join(folder, 'overlay.qcow2')];
    qemuImg('snapshot', '-c', 'old', path);
    withImage(path, { overlay, snapshot: 'old' }, () => {});
    expect(thrownBy(() => changeSnapshot(path, 'delete', '1')).message).toContain(overlay);
    changeSnapshot(path, 'delete', '1', { allowParentWrite: true });
    expect(thrownBy(() => withImage(overlay, {}, () => {})).code).toBe('parent-mismatch');
  });

  test("is relinked only by backing_file, keeps its base's format then, and not under a child", () => {
    const folder = tempFolder();
    const [path, overlay] = [
      emptyImage(folder, 'qcow2', MiB, 'nested.img'),
      join(folder, 'overlay.qcow2'),
    ];
    withImage(path, { overlay, format: 'raw' }, () => {});
    fs.utimesSync(path, 1, 1);
    amendImage(overlay, { backing_fmt: 'raw' });
    expect(thrownBy(() => withImage(overlay, {}, () => {})).code).toBe('parent-mismatch');
    amendImage(overlay, { backing_file: path });
    expect(withImage(overlay, {}, (disk) => readBytes(disk, 0, 3).toString())).toBe('QFI');
    emptyImage(folder, 'qcow2', MiB, 'child.qcow2', '-b', 'overlay.qcow2', '-F', 'qcow2');
    expect(thrownBy(() => amendImage(overlay, { backing_file: '' })).message).toContain(
      'child.qcow2',
    );
  });

  test.skipIf(lacksRoot)(
    'is refused once the start of its block device has changed (needs root)',
    () => {
      const folder = cleanUpUnder(tempFolder());
      const device = run('losetup', ['-f', '--show', emptyImage(folder, 'raw', 16 * MiB)]).trim();
      const options = { overlay: join(folder, 'overlay.qcow2') };
      for (const byte of [1, 2])
        withImage(device, options, (disk) => writeBytes(disk, 0, Buffer.from([byte])));
      patchFile(device, MiB + 1024, ONES);
      expect(thrownBy(() => withImage(device, options, () => {})).code).toBe('parent-mismatch');
    },
  );

  test('takes data, zeros and holes over what a cut-off base has lost', () => {
    const path = emptyImage(tempFolder());
    qemuIo('qcow2', path, ['write -P 5 0 8M']);
    fs.truncateSync(path, 2 * MiB);
    withImage(path, { ephemeral: true }, (disk) => {
      writeBytes(disk, 4 * MiB, Buffer.alloc(MiB, 1));
      writeBytes(disk, 5 * MiB, Buffer.alloc(MiB));
      disk.zero(6 * MiB, MiB, 'punch');
      expect(readBytes(disk, 4 * MiB, 3 * MiB).equals(Buffer.alloc(3 * MiB).fill(1, 0, MiB))).toBe(
        true,
      );
      expect(thrownBy(() => readBytes(disk, 7 * MiB, 1)).code).toBe('truncated');
    });
  });

  test('never takes over a file that it did not make', () => {
    const folder = tempFolder();
    const [path, other] = [emptyImage(folder, 'vmdk'), emptyImage(folder)];
    const before = fingerprint(folder);
    const refusalOf = (overlay) =>
      thrownBy(() => withImage(path, { overlay }, (disk) => writeBytes(disk, 0, ONES))).message;
    expect(refusalOf(other)).toContain('it was not made as an overlay');
    expect(refusalOf(path)).toContain('it is part of the image itself');
    expect(fingerprint(folder)).toEqual(before);
  });

  test('reads the stored form that the docs give', () => {
    const { path, overlay } = withOverlay('raw');
    const header = fs.readFileSync(overlay).subarray(0, 4096);
    const at = header.indexOf('imgm') + 8;
    const { size, mtimeNs } = fs.statSync(path, { bigint: true });
    const fields = [
      header.readUInt32BE(at),
      header.readUInt32BE(at + 4),
      header.readBigUInt64BE(at + 8),
      header.readBigUInt64BE(at + 16),
    ];
    expect(fields).toEqual([1, 0, size, mtimeNs]);
    expect(header.readUInt32BE(at - 4)).toBe(30);
  });
});

describe('--ephemeral', () => {
  test('passes over a TMPDIR that is in memory', () => {
    vi.stubEnv('TMPDIR', memoryFolder());
    const path = emptyImage(tempFolder('/var/tmp'));
    expect(withImage(path, { ephemeral: true }, (disk) => disk.layers[0].path)).toContain(
      '/var/tmp',
    );
    vi.unstubAllEnvs();
  });

  test.skipIf(lacksRoot)(
    'leaves no file behind and the image untouched, also after kill -9 (needs root)',
    async () => {
      const [folder, images, scratch] = [tempFolder(), tempFolder(), tempFolder('/var/tmp')];
      const image = emptyImage(images, 'vmdk');
      const before = fingerprint(images);
      vi.stubEnv('TMPDIR', scratch);
      const { raw, pid } = mountImage(folder, image, '--ephemeral');
      vi.unstubAllEnvs();
      expect(
        onFile(raw, [{ kind: 'write', offset: 0, length: MiB, fill: 1 }, { kind: 'fsync' }]),
      ).toEqual([MiB, 0]);
      const open = fs
        .readdirSync(`/proc/${pid}/fd`)
        .map((name) => fs.readlinkSync(`/proc/${pid}/fd/${name}`));
      expect(open).toContainEqual(expect.stringMatching(`^${scratch}/.*deleted`));
      process.kill(pid, 'SIGKILL');
      await until(() => !isRunning(pid));
      expect(fs.readdirSync(scratch)).toEqual([]);
      expect(fingerprint(images)).toEqual(before);
    },
  );
});

describe('--copy-on-read', () => {
  const child = (create) => [
    { format: 'qed', size: 5 * MiB },
    { format: 'qcow2', size: 6 * MiB, create },
  ];

  test.each(['compat=1.1', 'compat=0.10', 'extended_l2=on', 'cluster_size=2M'])(
    'leaves a child (%s) whole without its parent',
    (create) => {
      const folder = tempFolder();
      const { path, model } = buildWithQemu(folder, child(create), SHAPE);
      withImage(path, { copyOnRead: true }, (disk) =>
        expect(readBytes(disk, 0, disk.size).equals(model.read(0, model.size))).toBe(true),
      );
      qemuImg('rebase', '-u', '-b', '', path);
      qemuCompare('qcow2', path, model.save(join(folder, 'model.raw')));
      qemuCheck('qcow2', path);
    },
  );

  test("copies whole clusters, only those read, and records the parent's zeros without space", () => {
    const folder = tempFolder();
    qemuIo('raw', emptyImage(folder, 'raw', MiB, 'base.img'), ['write -P 5 0 256k']);
    const path = emptyImage(folder, 'qcow2', MiB, 'child.qcow2', '-b', 'base.img', '-F', 'raw');
    withImage(path, { copyOnRead: true }, (disk) =>
      [70_000, 600_000].forEach((offset) => readBytes(disk, offset, 1)),
    );
    const own = JSON.parse(qemuImg('map', '--output=json', path)).filter(
      ({ depth }) => depth === 0,
    );
    expect(own).toMatchObject([
      { start: 64 * KiB, length: 64 * KiB, data: true },
      { start: 576 * KiB, length: 64 * KiB, data: false, zero: true },
    ]);
  });
});
