import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { hashRange } from '../../support/corpus.js';
import { fingerprint, tempFolder } from '../../support/files.js';
import { run } from '../../support/run.js';
import { openVolumes } from '../../support/volumes.js';

const CORPUS =
  process.env.IMGMOUNT_CORPUS ?? resolve(import.meta.dirname, '../../../../shared/corpus');
const LIST = join(CORPUS, 'volumes.json');

test.skipIf(!fs.existsSync(LIST))('public LVM images give their hashes (needs the corpus)', () => {
  const cases = JSON.parse(fs.readFileSync(LIST, 'utf8')).filter(({ kind }) => kind === 'lvm');
  expect(cases).not.toEqual([]);
  for (const entry of cases) {
    const folder = tempFolder();
    const archive = join(CORPUS, 'volumes', `${entry.case}.tar.zst`);
    run('tar', ['--zstd', '--no-same-owner', '-xf', archive, '-C', folder]);
    run('chmod', ['-R', 'u+w', folder]);
    const before = fingerprint(folder);
    const { volumes, close } = openVolumes(
      [entry.open, ...entry.with].map((name) => join(folder, name)),
    );
    const found = volumes
      .filter(({ type }) => type === 'lvm')
      .map(({ size, disk }) => ({ size, sha256: disk && hashRange(disk) }));
    expect(found, entry.case).toEqual(entry.volumes);
    close();
    expect(fingerprint(folder)).toEqual(before);
  }
});
