import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { commitImage } from '../../src/tools/commit.js';
import { convertImage } from '../../src/tools/convert.js';
import { createImage } from '../../src/tools/create.js';
import { resizeImage } from '../../src/tools/resize.js';
import { KiB, MiB } from '../../src/units.js';
import { thrownBy, withImage, writeBytes } from '../support/disks.js';
import { diskUsage, tempFolder } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import { HOST_FILESYSTEMS, hostFilesystem } from '../support/host-filesystems.js';
import { Model } from '../support/model.js';
import { IMGMOUNT, lacksRoot, mountImage, onFile, sha1, TRANSPORTS } from '../support/mounts.js';
import { qemuCheck, qemuCompare, qemuIo } from '../support/qemu.js';
import { attempt, run } from '../support/run.js';
import { trace, withFault } from '../support/strace.js';

const DATA = Buffer.alloc(300 * KiB, 7);
const SPARSE_ATTRIBUTE = 0x200;

/** Takes a new image through every kind of write, and has QEMU read it. */
async function exercise(path, judgedAs, formatOptions, afterEachStep = () => {}) {
  const [overlay, copy] = [`${path}.qcow2`, path.replace(/\.\w+$/, '-copy$&')];
  const model = new Model(16 * MiB)
    .write(3 * MiB, DATA)
    .fill(3 * MiB + 4096, 128 * KiB, 0)
    .write(13 * MiB, DATA);
  for (const step of [
    () => createImage(path, { size: 8 * MiB, formatOptions }),
    () => withImage(path, {}, (disk) => [3, 6].forEach((at) => writeBytes(disk, at * MiB, DATA))),
    () => withImage(path, {}, (disk) => disk.zero(3 * MiB + 4096, 128 * KiB, 'keep')),
    () => withImage(path, {}, (disk) => disk.zero(4 * MiB, 4 * MiB, 'punch')),
    () => resizeImage(path, { to: 16 * MiB }),
    () => withImage(path, { overlay }, (disk) => writeBytes(disk, 13 * MiB, DATA)),
    () => commitImage(overlay),
  ]) {
    step();
    afterEachStep(path);
  }
  await convertImage(path, copy, { formatOptions });
  afterEachStep(copy);
  const expected = model.save(join(tempFolder(), 'model.raw'));
  for (const image of [path, copy]) qemuCompare(judgedAs, image, expected);
}

function isSparseToWindows(path) {
  const value = run('getfattr', ['-h', '--only-values', '-n', 'system.ntfs_attrib_be', path], {
    encoding: 'buffer',
  });
  return (value.readUInt32BE() & SPARSE_ATTRIBUTE) !== 0;
}

describe.skipIf(lacksRoot)("the host's filesystem (needs root)", () => {
  test.each(HOST_FILESYSTEMS)('%s takes every command that writes', async (kind) => {
    const { host } = hostFilesystem(kind);
    for (const format of ['raw', 'qcow2', 'vmdk'])
      await exercise(join(host, `disk.${format}`), format);
    qemuCheck('qcow2', join(host, 'disk.qcow2'));
    expect(fs.readdirSync(host).filter((name) => name.startsWith('.'))).toEqual([]);
  });

  test('on NTFS, a VHD or VHDX never gets the sparse attribute, unless it had holes', async () => {
    const { host } = hostFilesystem('ntfs');
    for (const [ending, judgedAs] of [
      ['vhd', 'vpc'],
      ['vhdx', 'vhdx'],
    ]) {
      for (const subformat of ['dynamic', 'fixed']) {
        await exercise(join(host, `${subformat}.${ending}`), judgedAs, { subformat }, (path) =>
          expect(isSparseToWindows(path), path).toBe(false),
        );
      }
    }
    // The others keep their holes.
    createImage(join(host, 'plain.raw'), { size: 8 * MiB });
    expect(isSparseToWindows(join(host, 'plain.raw'))).toBe(true);
    const holed = emptyImage(host, 'vhdx', 64 * MiB, 'holed.vhdx', '-o', 'block_size=32M');
    const before = diskUsage(holed);
    withImage(holed, {}, (disk) => writeBytes(disk, 0, DATA));
    expect(diskUsage(holed) - before).toBeLessThan(4 * MiB);
  });

  test.each(TRANSPORTS)(
    'a FUSE filesystem that passes locks on is free again after unmount, on %s',
    (transport) => {
      const { folder, host } = hostFilesystem('bindfs');
      const image = emptyImage(host);
      for (const fill of [1, 2]) {
        const { raw, unmount } = mountImage(folder, image, '--transport', transport);
        expect(onFile(raw, [{ kind: 'write', offset: 0, length: 512, fill }])).toEqual([512]);
        // The attempt that is refused must leave no lock either.
        expect(thrownBy(() => withImage(image, {}, () => {})).code).toBe('in-use');
        unmount();
      }
      qemuIo('qcow2', join(folder, 'lower/disk.qcow2'), ['read -P 2 0 512', 'write 0 512']);
    },
  );

  test.each([
    ['overlayfs', 'closed again'],
    ['overlayfs', 'never opened'],
    ['exfat', 'closed again'],
    ['exfat', 'never opened'],
  ])(
    'on %s, an extent that was %s is known although its inode number has changed',
    async (kind, state) => {
      const { host } = hostFilesystem(kind);
      const names = Array.from({ length: 520 }, (_, index) => `piece${index}`);
      for (const name of names) fs.writeFileSync(join(host, name), Buffer.alloc(512));
      const path = join(host, 'many.vmdk');
      fs.writeFileSync(
        path,
        `version=1\nCID=1\nparentCID=ffffffff\ncreateType="custom"\n${names.map((name) => `RW 1 FLAT "${name}" 0\n`).join('')}`,
      );
      const error = thrownBy(() =>
        withImage(path, {}, (disk) => {
          if (state === 'closed again') disk.read(Buffer.alloc(disk.size), 0, disk.size, 0);
          const { ino } = fs.statSync(join(host, 'piece1'));
          // What the filesystem does by itself once the kernel has forgotten the file.
          run(
            'sh',
            [
              '-ec',
              'cp -p piece1 new; mv new piece1; echo more >> piece2; cp piece2 new; mv new piece2',
            ],
            { cwd: host },
          );
          expect(fs.statSync(join(host, 'piece1')).ino).not.toBe(ino);
          writeBytes(disk, 512, DATA.subarray(0, 512));
          writeBytes(disk, 1024, DATA.subarray(0, 512));
        }),
      );
      expect(error.message).toContain('piece2: it was replaced');
      expect(fs.readFileSync(join(host, 'piece1'))[0]).toBe(7);
    },
  );

  test.each(TRANSPORTS)(
    "a host's errno reaches the guest only where it means the same, on %s",
    async (transport) => {
      const folder = tempFolder();
      const image = emptyImage(folder, 'raw');
      const { raw, pid, readLog } = mountImage(folder, image, '--transport', transport);
      const direct = { offset: MiB, length: 4096, flags: ['O_RDWR', 'O_DIRECT'] };
      for (const [fault, step, result] of [
        ['pwrite64:error=EDQUOT', { kind: 'write', fill: 1 }, 'EDQUOT'],
        ['pwrite64:error=ENOTCONN', { kind: 'write', fill: 1 }, 'EIO'],
        ['pread64,preadv2:error=EINTR:when=1..3', { kind: 'read' }, sha1(Buffer.alloc(4096))],
      ]) {
        const tracer = await trace(pid, '-P', image, '-e', `inject=${fault}`);
        expect(onFile(raw, [{ ...direct, ...step }]), fault).toEqual([result]);
        expect(await tracer.stop()).toContain('INJECTED');
      }
      expect(readLog()).toMatch(/disk quota is used up[^]*does not answer/);
    },
  );
});

describe('a failing host call', () => {
  test('an interrupted one is made again, but not for ever', () => {
    const folder = tempFolder();
    const [image, copy] = [emptyImage(folder), join(folder, 'copy.raw')];
    qemuIo('qcow2', image, ['write -P 5 0 2M']);
    const convert = [IMGMOUNT, 'convert', image, copy];
    expect(withFault('pread64:error=EINTR', image, convert).stderr).toMatch(
      /^imgmount: .*keeps interrupting/,
    );
    expect(withFault('pread64,fcntl:error=EINTR:when=1+2', image, convert)).toMatchObject({
      status: 0,
      stderr: '',
    });
    qemuCompare('qcow2', image, copy);
  });

  test('a directory that cannot be flushed still takes a new image, but one that fails does not', () => {
    const folder = tempFolder();
    const create = (name) => [IMGMOUNT, 'create', join(folder, name), '1M'];
    expect(withFault('fsync:error=EINVAL', folder, create('a.qcow2'))).toMatchObject({
      status: 0,
      stderr: '',
    });
    qemuCheck('qcow2', join(folder, 'a.qcow2'));
    expect(withFault('fsync:error=EIO', folder, create('b.qcow2')).stderr).toContain(
      'cannot flush',
    );
  });

  test("a limit on a file's size, as FAT has, is named, and the image fills the room there is", () => {
    const folder = tempFolder();
    const image = emptyImage(folder, 'raw', 16 * MiB);
    const convert = (name) =>
      attempt('prlimit', [`--fsize=${7 * MiB}`, IMGMOUNT, 'convert', image, join(folder, name)]);
    qemuIo('raw', image, ['write -P 5 0 6656k']);
    expect(convert('fits.qcow2').stderr).toBe('');
    qemuCompare('qcow2', join(folder, 'fits.qcow2'), image);
    expect(convert('large.raw').stderr).toMatch(/large\.raw: .*no larger file \(on FAT, 4 GiB\)/);
    expect(fs.readdirSync(folder).sort()).toEqual(['disk.raw', 'fits.qcow2']);
  });
});
