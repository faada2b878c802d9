import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { resizeImage } from '../../../src/tools/resize.js';
import { MiB } from '../../../src/units.js';
import { expectImage, noticesOf, thrownBy } from '../../support/disks.js';
import { tempFolder } from '../../support/files.js';
import { hostFilesystem } from '../../support/host-filesystems.js';
import { Model } from '../../support/model.js';
import { lacksRoot } from '../../support/mounts.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import { overriding } from '../../support/wrapped-io.js';
import { buildFixed, buildSparse, editFooters, footerOf } from './build.js';

const CONTENT = new Random('fixed').bytes(MiB);

test("Xen's hidden mark guards a base whose child is elsewhere", () => {
  const path = join(tempFolder(), 'base.vhd');
  buildSparse(path, { size: MiB });
  editFooters(path, (footer) => (footer[85] = 1));
  expect(noticesOf(path)).toEqual({
    writable: false,
    notices: expect.stringContaining('marked as the base'),
  });
  expect(thrownBy(() => resizeImage(path, { by: MiB })).code).toBe('read-only');
  expect(noticesOf(path, { allowParentWrite: true }).writable).toBe(true);
});

test.each(['fixed', 'dynamic'])(
  "a %s disk with Xen's key hash in an extended attribute is refused",
  (kind) => {
    const path = join(tempFolder('/var/tmp'), 'disk.vhd');
    if (kind === 'fixed') buildFixed(path, CONTENT);
    else buildSparse(path, { size: MiB });
    run('setfattr', [
      '-n',
      'user.com.citrix.xenclient.backend.keyhash',
      '-v',
      `0x01${'ab'.repeat(64)}`,
      path,
    ]);
    expect(thrownBy(() => noticesOf(path)).message).toContain("Xen's encryption");
  },
);

test.skipIf(lacksRoot).each(['killed', 'out of room'])(
  'a fixed disk on NTFS still opens if its resize is %s (needs root)',
  (fate) => {
    const path = join(hostFilesystem('ntfs').host, 'disk.vhd');
    buildFixed(path, CONTENT);
    const stopAt = 45 * MiB;
    let isDead = false;
    const unlessDead =
      (call) =>
      (...args) => {
        if (isDead || args[3] > stopAt) {
          isDead = fate === 'killed';
          throw Object.assign(new Error(fate), { code: 'ENOSPC' });
        }
        return call(...args);
      };
    const wrapIo = (io) =>
      overriding(io, {
        write: unlessDead(io.write.bind(io)),
        truncate: unlessDead(io.truncate.bind(io)),
      });
    expect(thrownBy(() => resizeImage(path, { to: 64 * MiB }, { wrapIo })).code).toBe('no-space');
    expect(fs.statSync(path).size).toBeGreaterThan(32 * MiB);
    expect(footerOf(path).includes('conectix')).toBe(fate !== 'killed');
    expectImage(path, Model.of(CONTENT));
  },
);
