import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { KiB, MiB } from '../../src/units.js';
import { tempFolder } from '../support/files.js';
import { emptyFile, emptyImage } from '../support/guest-disk.js';
import {
  isMounted,
  isRunning,
  lacksRoot,
  mountImage,
  onFile,
  sha1,
  start,
  TRANSPORTS,
  tryImgmount,
  until,
} from '../support/mounts.js';
import { qemuImg, qemuIo } from '../support/qemu.js';
import { attempt, run } from '../support/run.js';
import { trace } from '../support/strace.js';

/** More than are kept open, so that some must be opened again. */
const EXTENTS = 600;
const EXTENT_BYTES = 16 * KiB;

function manyExtents(folder) {
  const names = Array.from({ length: EXTENTS }, (_, index) => `piece${index}`);
  for (const name of names) emptyFile(join(folder, name), EXTENT_BYTES);
  const lines = names.map((name) => `RW ${EXTENT_BYTES / 512} FLAT "${name}" 0\n`);
  const path = join(folder, 'many.vmdk');
  fs.writeFileSync(
    path,
    `# Disk DescriptorFile\nversion=1\nCID=1\nparentCID=ffffffff\ncreateType="twoGbMaxExtentFlat"\n${lines.join('')}`,
  );
  return path;
}

describe.skipIf(lacksRoot).each(TRANSPORTS)('a daemon on %s (needs root)', (transport) => {
  test('looks up no path on its serving thread, from when it is ready until its mount ends', async () => {
    const folder = tempFolder();
    const [plain, image] = [emptyImage(folder, 'raw', 4 * MiB), join(folder, 'top.qcow2')];
    qemuIo('raw', plain, ['write -P 5 0 4M']);
    qemuImg('convert', '-c', '-O', 'qcow2', '-o', 'compression_type=zstd', plain, image);
    qemuImg('resize', image, EXTENTS * EXTENT_BYTES);
    qemuImg('rebase', '-u', '-b', manyExtents(folder), '-F', 'vmdk', image);
    const { raw, pid } = mountImage(folder, image, '--transport', transport);
    const tracer = await trace(pid, '-s', 999, '-e', 'trace=%file,clone,vfork,fork');
    const results = onFile(raw, [
      { kind: 'read', offset: 0, length: 4 * MiB },
      { kind: 'read', offset: 4 * MiB, length: 8 * MiB },
      { kind: 'write', offset: 100, length: 100, fill: 1 },
      { kind: 'fsync' },
    ]);
    expect(results).toEqual([
      sha1(Buffer.alloc(4 * MiB, 5)),
      sha1(Buffer.alloc(EXTENTS * EXTENT_BYTES - 4 * MiB)),
      100,
      0,
    ]);
    expect(Number(run('stat', ['-f', '-c', '%a', raw]))).toBeGreaterThan(0);
    process.kill(pid, 'SIGTERM');
    await until(() => !isRunning(pid));
    // The mount has ended once its folder is removed.
    const [calls] = (await tracer.stop()).split(/^(?:rmdir|.*AT_REMOVEDIR)/m);
    const paths = [...calls.matchAll(/^\w+\([^"\n]*"([^"]+)"/gm)].map(([, path]) => path);
    expect(paths).toContainEqual(expect.stringMatching(/piece\d+$/));
    expect(paths.filter((path) => !/^\/(proc|sys)\//.test(path))).toEqual([]);
    // Starting a program would wait for its path to be looked up.
    expect(calls).not.toMatch(/^(v?fork|clone\((?!.*CLONE_THREAD))/m);
  });

  test.each(['above', 'above/vm'])(
    'serves a guest that is mounted on %s, over its image',
    async (place) => {
      const folder = tempFolder();
      const [images, guest] = [join(folder, 'above/vm'), join(folder, place)];
      fs.mkdirSync(images, { recursive: true });
      const { raw, pid, mountpoint } = mountImage(
        folder,
        manyExtents(images),
        '--transport',
        transport,
      );
      // This runs first, and ends a deadlock by failing every request.
      onTestFinished(() => void attempt('umount', ['-fc', mountpoint], { timeout: 20_000 }));
      // Not even SIGKILL ends a caller of a deadlocked daemon, so nothing here may wait for one.
      async function bounded(script) {
        const { child, output } = start('sh', ['-ec', script, raw, guest]);
        await until(() => child.exitCode !== null, script);
        expect(child.exitCode, output.stderr).toBe(0);
      }
      await bounded('mkfs.ext4 -q "$0"; mount -o loop "$0" "$1"');
      await bounded(
        'stat -f "$0"; head -c 6M /dev/urandom > "$1/file"; sync -f "$1"; fstrim "$1" || true',
      );
      expect(tryImgmount('unmount', mountpoint).stderr).toContain(`umount ${guest}`);
      process.kill(pid, 'SIGTERM');
      await until(() => !isMounted(mountpoint));
      await bounded('umount "$1"');
      await until(() => !isRunning(pid));
      const copy = join(folder, 'copy.raw');
      qemuImg('convert', join(images, 'many.vmdk'), copy);
      run('e2fsck', ['-fn', copy]);
      expect(run('debugfs', ['-R', 'stat file', copy])).toContain(`Size: ${6 * MiB}`);
    },
  );
});
