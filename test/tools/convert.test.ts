import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ImgmountError } from '../../src/errors.js';
import { convertImage } from '../../src/tools/convert.js';
import { createImage } from '../../src/tools/create.js';
import { describeImage } from '../../src/tools/info.js';
import { GiB, KiB, MiB, TiB } from '../../src/units.js';
import { expectImage, thrownBy } from '../support/disks.js';
import { fingerprint, memoryFolder, tempFolder } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import { Saboteur } from '../support/host-errors.js';
import { qemuCheck, qemuCompare, qemuImg, qemuIo } from '../support/qemu.js';
import { run } from '../support/run.js';
import { buildWithQemu } from '../support/variant.js';
import { overriding } from '../support/wrapped-io.js';

const OUTPUTS = [
  ['out.raw', 'raw', {}],
  ['out.qcow2', 'qcow2', {}],
  ['out.qcow2', 'qcow2', { compress: true }],
  ['out.qcow2', 'qcow2', { compress: true, formatOptions: { compression_type: 'zstd' } }],
  ['out.qed', 'qed', {}],
  ['out.vmdk', 'vmdk', {}],
  ['out.vmdk', 'vmdk', { formatOptions: { subformat: 'twoGbMaxExtentSparse' } }],
  ['out.vmdk', 'vmdk', { formatOptions: { subformat: 'streamOptimized' } }],
  ['out.vhd', 'vpc', {}],
  ['out.vhdx', 'vhdx', {}],
  ['out', 'vdi', { to: 'vdi' }],
];

function mixedChain(size = 3 * MiB + 512) {
  const layers = ['vmdk', 'qed', 'qcow2'].map((format) => ({ format, size }));
  return buildWithQemu(memoryFolder(), layers, { unitBytes: 4 * KiB, spanBytes: size / 24 });
}

describe.each(OUTPUTS)('convert to %s (%s, %j)', (name, format, options) => {
  test('flattens a chain at exactly its size', async () => {
    const { path, model } = mixedChain(3 * MiB + 1536);
    const output = join(tempFolder(), name);
    await convertImage(path, output, options);
    qemuCompare(format, output, model.save(join(tempFolder(), 'model.raw')));
    if (!['raw', 'vpc'].includes(format)) qemuCheck(format, output);
    expectImage(output, model);
  });

  test('shows under its name only when all of it is durable, and leaves nothing after a host error', async () => {
    const { path, model } = mixedChain(192 * KiB);
    const folder = memoryFolder();
    const output = join(folder, name);
    const unsynced = new Set();
    const watching = (io, file) => {
      const changing =
        (call) =>
        (...args) => (
          expect(fs.existsSync(output)).toBe(false),
          unsynced.add(file),
          io[call](...args)
        );
      const sync = () => (expect(fs.existsSync(output)).toBe(false), unsynced.delete(file));
      return file.startsWith(folder)
        ? overriding(io, {
            write: changing('write'),
            truncate: changing('truncate'),
            zero: changing('zero'),
            sync,
          })
        : io;
    };
    await convertImage(path, output, { ...options, wrapIo: watching });
    expect([...unsynced]).toEqual([]);

    for (let call = 0, struck = true; struck; call++) {
      for (const file of fs.readdirSync(folder)) fs.rmSync(join(folder, file));
      const saboteur = new Saboteur(call, 'EIO');
      const wrapIo = (io, file) => (file.startsWith(folder) ? saboteur.wrapIo(io) : io);
      const error = await convertImage(path, output, { ...options, wrapIo }).catch(
        (thrown) => thrown,
      );
      struck = saboteur.struck !== undefined;
      if (error) expect([error.errno, fs.readdirSync(folder)]).toEqual(['EIO', []]);
      else {
        expect(saboteur.struck, 'a failed call that was not reported').toBeUndefined();
        expect(call, 'the calls that were made to fail').toBeGreaterThan(1);
        expectImage(output, model);
      }
    }
  });
});

test.each(['out.qcow2', 'out.raw', 'out.vhdx'])(
  'converting an almost empty 1 TiB image to %s reads only its data',
  async (name) => {
    const folder = tempFolder();
    const path = emptyImage(folder, 'qcow2', TiB);
    qemuIo('qcow2', path, ['write -P 1 0 64k', 'write -P 2 700G 64k']);
    let bytesRead = 0;
    const wrapIo = (io, file) =>
      file === path
        ? overriding(io, { read: (...args) => ((bytesRead += args[2]), io.read(...args)) })
        : io;
    await convertImage(path, join(folder, name), { wrapIo });
    expect(bytesRead).toBeLessThan(MiB);
    qemuIo(name.slice(4), join(folder, name), [`read -P 2 ${700 * GiB} 64k`]);
  },
);

describe('a disk of 4096-byte sectors', () => {
  async function convertIt(source, name, formatOptions) {
    const [output, notices] = [join(tempFolder(), name), []];
    await convertImage(source, output, {
      formatOptions,
      onNotice: (notice) => notices.push(notice),
    });
    return {
      output,
      warned: notices.some((notice) => /4096-byte sectors, but the copy/.test(notice)),
    };
  }

  test.each(['out.vhdx', 'out.vmdk'])('keeps them in %s', async (name) => {
    const source = join(tempFolder(), 'in.vhdx');
    createImage(source, { size: 8 * MiB, formatOptions: { logical_sector_size: '4096' } });
    const { output, warned } = await convertIt(source, name);
    expect([describeImage(output)['sector-size'], warned]).toEqual([4096, false]);
    expect((await convertIt(source, name, { logical_sector_size: '512' })).warned).toBe(true);
  });

  test.each(['out.raw', 'out.qcow2', 'out.qed', 'out.vhd', 'out.vdi'])(
    'gets a warning in %s, also where only its GPT tells',
    async (name) => {
      const source = emptyImage(tempFolder(), 'raw');
      expect((await convertIt(source, name)).warned).toBe(false);
      run('fdisk', ['-b', 4096, source], { input: 'g\nn\n\n\n\nw\n' });
      expect((await convertIt(source, name)).warned).toBe(true);
    },
  );
});

test.each(OUTPUTS)(
  'a raw file that ends inside a sector is padded for %s (%s, %j), unless it stays raw',
  async (name, format, options) => {
    const [folder, notices] = [tempFolder(), []];
    const [source, output] = [join(folder, 'odd.img'), join(folder, name)];
    fs.writeFileSync(source, Buffer.alloc(MiB + 100, 7));
    await convertImage(source, output, { ...options, onNotice: (notice) => notices.push(notice) });
    expect(describeImage(output)['virtual-size']).toBe(format === 'raw' ? MiB + 100 : MiB + 512);
    expect(notices.join().includes('412 zero bytes')).toBe(format !== 'raw');
    qemuImg('compare', '-f', format, '-F', 'raw', output, source);
  },
);

test('an existing file is replaced only with --force, and never while it is in use', async () => {
  const folder = tempFolder();
  const [path, other] = [emptyImage(folder), emptyImage(folder, 'qcow2', MiB, 'other.qcow2')];
  const before = fingerprint(folder);
  await expect(convertImage(path, other)).rejects.toThrow('--force');
  expect(thrownBy(() => createImage(other, { size: MiB })).code).toBe('exists');
  await expect(convertImage(path, path, { force: true })).rejects.toMatchObject({ code: 'in-use' });
  expect(thrownBy(() => createImage(path, { parent: path, force: true })).code).toBe('in-use');
  expect(fingerprint(folder)).toEqual(before);
  await convertImage(path, other, { force: true });
  expect(describeImage(other)['virtual-size']).toBe(8 * MiB);
});

test('an interrupted or refused convert leaves nothing', async () => {
  const { path } = mixedChain();
  const folder = tempFolder();
  const progress = (done) => {
    if (done > 0) throw new ImgmountError('interrupted', 'stop');
  };
  await expect(convertImage(path, join(folder, 'out.vmdk'), { progress })).rejects.toThrow('stop');
  await expect(convertImage(path, join(folder, 'out.vdi'), { compress: true })).rejects.toThrow(
    'no compression',
  );
  await expect(
    convertImage(path, join(folder, 'out.qed'), { formatOptions: { colour: 'red' } }),
  ).rejects.toThrow('cluster_size');
  await expect(convertImage(path, join(folder, 'out.bak'))).rejects.toThrow('--to');
  expect(fs.readdirSync(folder)).toEqual([]);
});
