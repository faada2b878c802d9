import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { pack } from '../../machines/ovf/build.js';
import { A, expectDisk, expectRefused } from '../../support/archives.js';
import { memoryFolder } from '../../support/files.js';
import { run } from '../../support/run.js';

test('a symbolic link is followed neither inside the archive nor to the host', () => {
  const [folder, outside] = [memoryFolder(), join(memoryFolder(), 'host.img')];
  fs.writeFileSync(outside, A);
  fs.symlinkSync('a.img', join(folder, 'inner.img'));
  fs.symlinkSync(outside, join(folder, 'outer.img'));
  const path = pack(folder, { 'a.img': A, 'inner.img': undefined, 'outer.img': undefined });
  expect(run('tar', ['-tvf', path]).match(/ -> /g)).toHaveLength(2);
  expectDisk(path, A);
  for (const disk of ['inner.img', 'outer.img'])
    expectRefused(path, 'invalid-argument', 'a.img', { disk });
});
