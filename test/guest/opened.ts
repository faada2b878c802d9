import * as fs from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { expect } from 'vitest';
import { listMounts } from '../../src/daemon/list.js';
import { recordsOf } from '../../src/daemon/registry.js';
import { mountTable } from '../../src/host/mount-table.js';
import { ifPresent, isAtOrUnder } from '../../src/host/paths.js';
import { imgmount, tryImgmount } from '../support/mounts.js';
import { run } from '../support/run.js';
import { scratch } from './build.js';

export const mountsUnder = (folder) =>
  mountTable().filter(({ mountpoint }) => isAtOrUnder(mountpoint, folder));

/** Which attachment a loop device is in. Other tests use the same devices. */
const attachmentOf = (device) =>
  ifPresent(() =>
    ['loop/backing_file', 'diskseq']
      .map((name) => fs.readFileSync(`/sys/block/${device.slice(5)}/${name}`, 'utf8'))
      .join(),
  );

export function expectReleased(image) {
  expect(listMounts().filter((entry) => entry.image === image)).toEqual([]);
  run('qemu-img', ['check', '-q', image]);
}

/** Runs `imgmount files`. The guest is read by other processes, which can be timed out. */
export function openFiles(image, ...flags) {
  const folder = join(scratch(), 'guest');
  const { status, stdout, stderr } = tryImgmount('files', image, folder, ...flags);
  expect([status, stdout], stderr).toEqual([0, `${folder}\n`]);
  const record = recordsOf().find(({ guest }) => guest?.folder === folder);
  const mounts = mountsUnder(folder);
  const loops = mounts
    .map(({ source }) => [source, attachmentOf(source)])
    .filter(([, attachment]) => attachment);
  const isGone = () =>
    mountsUnder(folder).length === 0 &&
    loops.every(([device, attachment]) => attachmentOf(device) !== attachment) &&
    [folder, dirname(record.mountpoint), record.recordPath].every((path) => !fs.existsSync(path));
  return {
    ...{ folder, stderr, mounts, isGone, pid: record.pid },
    paths: mounts.map(({ mountpoint }) => `/${relative(folder, mountpoint)}`).sort(),
    shell: (script) => run('sh', ['-ec', script], { cwd: folder, timeout: 30_000 }),
    close() {
      imgmount('unmount', folder);
      expect(isGone()).toBe(true);
      expectReleased(image);
    },
  };
}

/** Runs an `imgmount files` that must fail and leave nothing, and returns what it said. */
export function refusedFiles(image, ...flags) {
  const folder = scratch();
  const { status, stderr } = tryImgmount('files', image, join(folder, 'guest'), ...flags);
  expect([status, fs.readdirSync(folder)], stderr).toEqual([1, []]);
  expectReleased(image);
  return stderr;
}
