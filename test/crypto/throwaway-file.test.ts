import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { encryptThrowaway } from '../../src/crypto/throwaway-file.js';
import { Engine } from '../../src/disk/engine.js';
import { TableCache } from '../../src/disk/table-cache.js';
import { isAllZeros } from '../../src/zeros.js';
import { FormatOptions } from '../../src/formats/contract/format-options.js';
import { qcow2 } from '../../src/formats/qcow2/index.js';
import { DescriptorIo } from '../../src/host/file-io.js';
import { HostFile } from '../../src/host/host-file.js';
import { KiB, MiB } from '../../src/units.js';
import { expectContent, thrownBy } from '../support/disks.js';
import { diskUsage, memoryFolder, patchFile } from '../support/files.js';
import { Model } from '../support/model.js';
import { EFFORT, Random } from '../support/random.js';
import { applyToDisk, applyToModel, randomChange } from '../support/requests.js';
import { overriding } from '../support/wrapped-io.js';

const SECRET = 'top secret';

function throwaway(overrides = {}) {
  const path = join(memoryFolder(), 'stored');
  const io = overriding(new DescriptorIo(fs.openSync(path, 'w+')), overrides);
  const traits = { writable: true, regular: true, throwaway: true };
  const file = encryptThrowaway(new HostFile(path, io, traits));
  onTestFinished(() => file.close());
  return { path, file };
}

test.each([
  ['with', {}],
  ['without', { zero: () => false, seek: () => undefined }],
])('it behaves like a plain file, on a filesystem %s holes', (name, overrides) => {
  const { path, file } = throwaway(overrides);
  const random = new Random(name);
  let model = new Model(0);
  for (let round = 0; round < 400 * EFFORT; round++) {
    const unit = random.pick([1, 1, 512, 4096]);
    const offset = unit * random.below((48 * KiB) / unit);
    const length = unit * (1 + random.below(Math.ceil(random.pick([20, 9000]) / unit)));
    const action = random.pick(['write', 'write', 'punch', 'keep', 'truncate']);
    model = model.resized(action === 'truncate' ? offset : Math.max(model.size, offset + length));
    if (action === 'truncate') file.truncate(offset);
    else if (action === 'write') {
      const bytes = new Uint8Array(Buffer.alloc(length, SECRET));
      file.writeBytes(offset, bytes);
      model.write(offset, Buffer.from(bytes));
    } else {
      file.zero(offset, length, action);
      model.zero(offset, length);
    }
    const found = Buffer.alloc(model.size + 600, 1);
    expect([file.size, file.readUpTo(found, 0, found.length, 0)]).toEqual([model.size, model.size]);
    expect(found.subarray(0, model.size).equals(model.read(0, model.size))).toBe(true);
    const gap = file.holeAt(offset, length);
    expect(!gap.hole || isAllZeros(model.read(offset, gap.length))).toBe(true);
    expect(fs.readFileSync(path).includes(SECRET)).toBe(false);
  }
});

test('each has a key of its own, no descriptor, and holes where nothing was written', () => {
  const [first, second] = [throwaway(), throwaway()].map(({ path, file }) => {
    file.writeBytes(8 * MiB, Buffer.alloc(512, SECRET));
    expect(file.descriptor()).toBe(-1);
    expect(file.holeAt(0, 9 * MiB)).toEqual({ hole: true, length: 8 * MiB });
    expect(diskUsage(path)).toBeLessThan(64 * KiB);
    return fs.readFileSync(path);
  });
  expect(first.equals(second)).toBe(false);
});

test('a full filesystem gives ENOSPC, and the size says what was written', () => {
  const { path, file } = throwaway({
    write(buffer, start, length, offset) {
      const fitting = buffer.subarray(start, start + Math.min(length, KiB - offset));
      patchFile(path, offset, fitting);
      return fitting.length;
    },
  });
  const bytes = Buffer.alloc(2 * KiB, SECRET);
  expect(thrownBy(() => file.writeBytes(3, bytes)).errno).toBe('ENOSPC');
  expect(file.size).toBe(KiB);
  expect(file.readBytes(3, KiB - 3).equals(bytes.subarray(0, KiB - 3))).toBe(true);
});

test('a qcow2 overlay works in it', () => {
  const { path, file } = throwaway();
  const model = new Model(MiB);
  const notice = () => {};
  qcow2.create({ file, name: path, size: MiB, options: new FormatOptions(), notice });
  const layer = qcow2.open(file, { writable: true, tableCache: new TableCache(), notice });
  const disk = new Engine(layer, [], { name: path, writable: true });
  const random = new Random('overlay');
  for (let count = 0; count < 60; count++) {
    const change = randomChange(random, { unitBytes: 64 * KiB, spanBytes: 200 * KiB }, MiB);
    applyToDisk(disk, change);
    applyToModel(model, change);
  }
  expectContent(disk, model);
  disk.close();
  expect(fs.readFileSync(path).includes('QFI\xfb', 'latin1')).toBe(false);
});
