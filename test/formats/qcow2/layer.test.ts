import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { compressZstd, decompressZstd } from '../../../src/disk/zstd.js';
import { planCaches } from '../../../src/formats/qcow2/cache-sizes.js';
import { geometryOf } from '../../../src/formats/qcow2/header.js';
import { checkImage } from '../../../src/tools/check.js';
import { GiB, KiB, MiB, TiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage } from '../../support/disks.js';
import { diskUsage, fingerprint, memoryFolder, patchFile, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Model } from '../../support/model.js';
import { qemuImg } from '../../support/qemu.js';
import { attempt, run } from '../../support/run.js';
import { overriding } from '../../support/wrapped-io.js';
import {
  childOf,
  CLUSTER,
  compressedImage,
  entryOffsetOf,
  expectQemuAgrees,
  fieldsOf,
  fill,
  mixedContent,
  peek64,
  poke64,
  qemuAllocatedClusters,
  qemuDetails,
  qemuImage,
  qemuInfo,
  qemuMap,
  setFields,
  zero,
} from './images.js';

/** Counts barriers, and the bytes that are read. */
function metered() {
  const meter = { syncs: 0, bytesRead: 0 };
  meter.wrapIo = (io) =>
    overriding(io, {
      sync: () => meter.syncs++,
      read(buffer, start, length, offset) {
        meter.bytesRead += length;
        return io.read(buffer, start, length, offset);
      },
    });
  return meter;
}

describe('allocation', () => {
  test.each(['cluster_size=64k', 'extended_l2=on'])(
    'a sequential fill is contiguous and needs a barrier only for each batch (%s)',
    (create) => {
      const image = qemuImage(create, 16 * MiB);
      const meter = metered();
      withImage(image.path, meter, (disk) => {
        for (let at = 0; at < disk.size; at += 16 * KiB) fill(disk, image.model, at, 16 * KiB, 1);
        // One more comes before the file's first change.
        expect(meter.syncs).toBe(1 + 3);
      });
      expect(qemuMap(image.path)).toHaveLength(1);
      expect(fs.statSync(image.path).size).toBe(16 * MiB + 5 * 64 * KiB);
      expectQemuAgrees(image);
    },
  );

  test('the refcount table grows again and again', () => {
    const image = qemuImage('cluster_size=512,refcount_bits=64', 12 * MiB);
    withImage(image.path, metered(), (disk) => fill(disk, image.model, 0, 12 * MiB, 1));
    expect(fieldsOf(image.path).refcountTableClusters).toBeGreaterThan(6);
    expectQemuAgrees(image);
  });

  test.each(['compat=0.10', 'compat=1.1'])(
    'a punch frees clusters and host space, and they are used again (%s)',
    (compat) => {
      const image = qemuImage(`cluster_size=4k,${compat}`, 2 * MiB, [[0, MiB, 1]]);
      const { path, model } = image;
      const [{ size }, used] = [fs.statSync(path), diskUsage(path)];
      withImage(path, {}, (disk) => {
        zero(disk, model, 0, MiB / 2, 'punch');
        expect(used - diskUsage(path)).toBe(MiB / 2);
        expect(disk.engine.extent(0, MiB).run).toMatchObject({ kind: 'absent', length: MiB / 2 });
        disk.flush();
        fill(disk, model, MiB, MiB / 4, 2);
      });
      withImage(path, {}, (disk) => fill(disk, model, 1.5 * MiB, MiB / 4, 3));
      expect(fs.statSync(path).size).toBe(size);
      expectQemuAgrees(image);
    },
  );

  test('a freed cluster is not used again before a barrier', () => {
    const { path, model } = qemuImage('cluster_size=4k', MiB);
    withImage(path, {}, (disk) => {
      const placeOf = (offset) => disk.engine.extent(offset, 1).run.hostOffset;
      fill(disk, model, 0, CLUSTER, 1);
      const freed = placeOf(0);
      disk.zero(0, CLUSTER, 'punch');
      fill(disk, model, CLUSTER, CLUSTER, 2);
      disk.flush();
      fill(disk, model, 2 * CLUSTER, CLUSTER, 3);
      expect([placeOf(CLUSTER) === freed, placeOf(2 * CLUSTER) === freed]).toEqual([false, true]);
    });
  });

  test('opening reads neither L2 tables nor refcount blocks', () => {
    const steps = Array.from({ length: 16 }, (_, index) => [index * 64 * GiB, 512, 1]);
    const { path } = qemuImage('cluster_size=64k', TiB, steps);
    const meter = metered();
    withImage(path, meter, () => {});
    expect(meter.bytesRead).toBeLessThan(256 * KiB);
  });

  test('an image on a block device is written until the device is full', () => {
    const image = qemuImage('cluster_size=4k', 4 * MiB, [[0, CLUSTER, 1]]);
    const { path, model } = image;
    fs.appendFileSync(path, Buffer.alloc(2 * MiB - fs.statSync(path).size, 0xee));
    const device = run('losetup', ['--find', '--show', path]).trim();
    onTestFinished(() => run('losetup', ['--detach', device]));
    withImage(device, {}, (disk) => fill(disk, model, MiB + 100, MiB + 5000, 2));
    expectQemuAgrees({ path: device, model });
    expect(checkImage(device).findings).toEqual([]);
    withImage(device, {}, (disk) => {
      expect(thrownBy(() => fill(disk, model, 3 * MiB, MiB, 3)).errno).toBe('ENOSPC');
    });
    expect(checkImage(device).findings).toEqual([]);
  });
});

describe('zeroing', () => {
  test.each([
    ['compat=1.1', { kind: 'zero', keepsSpace: true }],
    ['compat=0.10', { kind: 'data' }],
  ])('a zeroed range keeps its clusters (%s)', (compat, expected) => {
    const image = qemuImage(`cluster_size=4k,${compat}`, MiB, [[0, 4 * CLUSTER, 1]]);
    withImage(image.path, {}, (disk) => {
      zero(disk, image.model, 0, 2 * CLUSTER, 'keep');
      expect(disk.engine.extent(0, 2 * CLUSTER).run).toMatchObject({
        ...expected,
        length: 2 * CLUSTER,
      });
    });
    expect(qemuAllocatedClusters(image.path)).toBe(4);
    expectQemuAgrees(image);
  });

  test.each(['compat=0.10', 'compat=1.1'])(
    'a zeroed compressed cluster is freed (%s)',
    (compat) => {
      const image = compressedImage(memoryFolder(), `cluster_size=4k,${compat}`, 64 * KiB);
      const before = qemuAllocatedClusters(image.path);
      withImage(image.path, {}, (disk) => zero(disk, image.model, 0, 2 * CLUSTER, 'keep'));
      expect(qemuAllocatedClusters(image.path)).toBe(before - 2);
      expectQemuAgrees(image);
    },
  );

  test('subclusters are written and zeroed one by one, and the last discard frees the cluster', () => {
    const parent = qemuImage('cluster_size=4k', MiB, [[0, 64 * KiB, 1]]);
    const image = childOf(parent, 'extended_l2=on', MiB);
    const { path, model } = image;
    const bitmap = () => peek64(path, entryOffsetOf(path, 0) + 8);
    withImage(path, {}, (disk) => {
      fill(disk, model, 2 * KiB + 1, 2 * KiB, 2);
      expect(bitmap()).toBe(0b110n);
      zero(disk, model, 4 * KiB, 4 * KiB, 'punch');
      expect(bitmap()).toBe((0b1100n << 32n) | 0b10n);
      zero(disk, model, 2 * KiB, 2 * KiB, 'punch');
      expect([peek64(path, entryOffsetOf(path, 0)), bitmap()]).toEqual([0n, 0b1110n << 32n]);
    });
    expectQemuAgrees(image);
  });

  test('an invalid subcluster bitmap is an error for its cluster alone', () => {
    const { path } = qemuImage('extended_l2=on', MiB, [[0, 128 * KiB, 1]]);
    poke64(path, entryOffsetOf(path, 1) + 8, (1n << 32n) | 1n);
    withImage(path, { readOnly: true }, (disk) => {
      expect(disk.engine.extent(0, MiB).run.length).toBe(64 * KiB);
      expect(thrownBy(() => readBytes(disk, 64 * KiB, 1)).message).toMatch(/both data and zeros/);
    });
  });
});

describe('features', () => {
  test('a dirty image reads as it is, and its refcounts are made right before the first write', () => {
    const image = qemuImage('cluster_size=512,lazy_refcounts=on', MiB);
    const { path, folder, model } = image;
    attempt('qemu-io', ['-c', 'write -P 1 0 2k', '-c', 'flush', '-c', 'sigraise 9', path]);
    model.fill(0, 2 * KiB, 1);
    expect(attempt('qemu-img', ['check', path]).status).toBe(2);
    const before = fingerprint(folder);
    withImage(path, {}, (disk) => expect(readBytes(disk, 0, 1)[0]).toBe(1));
    expect(fingerprint(folder)).toEqual(before);
    const write = (options) =>
      withImage(path, options, (disk) => fill(disk, model, 8 * KiB, 512, 2));
    interruptEverywhere(folder, write, (options) => {
      write(options);
      expectImage(path, model);
      expect(checkImage(path).corruptions).toBe(0);
    });
    expect(qemuInfo(path)['dirty-flag']).toBe(false);
    expectQemuAgrees(image);
  });

  test('a write marks the bitmaps that should have recorded it as in use', () => {
    const image = qemuImage('cluster_size=4k', MiB, [[0, CLUSTER, 1]]);
    qemuImg('bitmap', '--add', image.path, 'recording');
    qemuImg('bitmap', '--add', '--disable', image.path, 'past');
    const notices = [];
    withImage(image.path, { onNotice: (notice) => notices.push(notice) }, (disk) =>
      fill(disk, image.model, 0, 1, 2),
    );
    const flags = Object.fromEntries(
      qemuDetails(image.path).bitmaps.map(({ name, flags }) => [name, flags]),
    );
    expect(flags).toEqual({ recording: ['in-use', 'auto'], past: [] });
    expect(notices.join()).toMatch(/\(recording\).*full one/);
    expectQemuAgrees(image);
  });

  test('a write clears unknown autoclear bits, and keeps unknown compatible ones', () => {
    const { path, model } = qemuImage('cluster_size=4k', MiB);
    setFields(path, { autoclearFeatures: 1n << 40n, compatibleFeatures: 1n << 41n });
    withImage(path, {}, (disk) => fill(disk, model, 0, 1, 1));
    expect(fieldsOf(path)).toMatchObject({ autoclearFeatures: 0n, compatibleFeatures: 1n << 41n });
  });

  test('what cannot be read is refused by name', () => {
    const { path } = qemuImage('cluster_size=64k', MiB);
    const header = peek(path, 0, CLUSTER);
    const refusal = (fields) => {
      patchFile(path, 0, header);
      setFields(path, fields);
      return thrownBy(() => withImage(path, {}, () => {})).message;
    };
    header[header.indexOf('extended L2') - 1] = 9;
    expect(refusal({ incompatibleFeatures: (1n << 9n) | (1n << 63n) })).toMatch(
      /"extended L2 entries", bit 63/,
    );
    expect(refusal({ cryptMethod: 1 })).toMatch(/old AES encryption/);
    expect(refusal({ cryptMethod: 3 })).toMatch(/unknown encryption/);
    expect(refusal({ version: 1 })).toMatch(/qcow version 1/);
    expect(refusal({ compressionType: 2, incompatibleFeatures: 8n })).toMatch(/compression type 2/);
    expect(refusal({ incompatibleFeatures: 4n })).toMatch(/does not name/);
  });

  test('a zstd cluster may have several frames, and other bytes may follow it', () => {
    const content = mixedContent(256 * KiB);
    const source = join(memoryFolder(), 'part');
    fs.writeFileSync(source, content.subarray(1000));
    const skippable = Buffer.from('532a4d1802000000abcd', 'hex');
    const frames = [
      compressZstd(content.subarray(0, 1000)),
      skippable,
      run('zstd', ['-c', source], { encoding: 'buffer' }),
    ];
    const stored = Buffer.concat([...frames, frames[0]]);
    const output = Buffer.alloc(content.length);
    expect(decompressZstd(stored, output)).toBe(content.length);
    expect(output.equals(content)).toBe(true);
    expect(() => decompressZstd(stored.subarray(0, 5000), output)).toThrow(/zstd|cut|frame/i);
  });
});

describe('cache sizes', () => {
  const plan = (sizes, diskSize = TiB) =>
    planCaches({ path: 'disk' }, geometryOf(64 * KiB, false), diskSize, sizes);

  test.each([
    [undefined, TiB, { l2Bytes: 12 * MiB, refcountBytes: 256 * KiB, coveredBytes: 96 * GiB }],
    [undefined, 8 * GiB, { l2Bytes: MiB, coveredBytes: 8 * GiB }],
    [{ l2: 256 * TiB }, TiB, { l2Bytes: 128 * MiB, coveredBytes: TiB }],
    [{ l2: 0, refcount: 0, l2Entry: 512 }, TiB, { l2Bytes: KiB, refcountBytes: 256 * KiB }],
    [{ total: 4 * MiB }, TiB, { l2Bytes: 4 * MiB - 256 * KiB, refcountBytes: 256 * KiB }],
    [{ total: 4 * MiB }, 8 * GiB, { l2Bytes: MiB, refcountBytes: 3 * MiB }],
    [{ total: 4 * MiB, l2: MiB }, TiB, { l2Bytes: MiB, refcountBytes: 3 * MiB }],
    [{ total: 4 * MiB, refcount: MiB }, TiB, { l2Bytes: 3 * MiB, refcountBytes: MiB }],
    [{ total: 0 }, TiB, { l2Bytes: 8 * KiB, refcountBytes: 256 * KiB }],
  ])('%j for a disk of %d bytes', (sizes, diskSize, expected) => {
    expect(plan(sizes, diskSize)).toMatchObject(expected);
  });

  test.each([
    [{ total: MiB, l2: 0, refcount: 0 }, /at most two/],
    [{ total: MiB, l2: 2 * MiB }, /--l2-cache-size is a part/],
    [{ total: MiB, refcount: 2 * MiB }, /--refcount-cache-size is a part/],
    [{ l2Entry: 256 }, /power of two from 512/],
    [{ l2Entry: 4242 }, /power of two from 512/],
    [{ l2Entry: 128 * KiB }, /64 KiB/],
  ])('%j is refused', (sizes, reason) => {
    expect(() => plan(sizes)).toThrow(reason);
  });

  test('the smallest cache reads slices of its size, and writes correctly', () => {
    const image = qemuImage('cluster_size=4k', 8 * MiB, [[0, CLUSTER, 1]]);
    const meter = metered();
    withImage(image.path, { ...meter, cacheSizes: { l2: 0, l2Entry: 512 } }, (disk) => {
      disk.engine.extent(0, 1);
      meter.bytesRead = 0;
      for (const offset of [MiB / 2, MiB, 1.5 * MiB]) disk.engine.extent(offset, 1);
      expect(meter.bytesRead).toBe(3 * 512);
      for (let at = 100; at < 7 * MiB; at += 900 * KiB) fill(disk, image.model, at, 300 * KiB, 2);
    });
    expectQemuAgrees(image);
  });
});

test.each(['file', 'host_device'])('a backing format of %s means raw', (format) => {
  const parent = qemuImage('cluster_size=4k', MiB, [[0, CLUSTER, 1]]);
  const path = join(parent.folder, 'child.qcow2');
  qemuImg('create', '-q', '-f', 'qcow2', '-u', '-b', 'disk.qcow2', '-F', format, path, CLUSTER);
  expectImage(path, Model.of(fs.readFileSync(parent.path).subarray(0, CLUSTER)));
});
