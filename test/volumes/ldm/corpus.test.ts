import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from 'vitest';
import { hashRange } from '../../support/corpus.js';
import { tempFolder } from '../../support/files.js';
import { run } from '../../support/run.js';
import { openVolumes } from '../../support/volumes.js';

const CORPUS =
  process.env.IMGMOUNT_CORPUS ?? resolve(import.meta.dirname, '../../../../shared/corpus');
const INDEX = join(CORPUS, 'volumes.json');

test.skipIf(!fs.existsSync(INDEX))(
  "Windows's own disks give their hashes (needs the corpus)",
  () => {
    const entries = JSON.parse(fs.readFileSync(INDEX, 'utf8')).filter(({ kind }) => kind === 'ldm');
    expect(entries.length).toBeGreaterThan(0);
    for (const { case: name, open, with: others, volumes: expected } of entries) {
      const cwd = tempFolder();
      run('tar', ['--zstd', '-xf', join(CORPUS, `volumes/${name}.tar.zst`)], { cwd });
      const paths = [open, ...others].map((file) => join(cwd, file));
      const { volumes, warnings } = openVolumes(paths, { readOnly: true });
      const opened = volumes.filter(({ type, disk }) => type === 'ldm' && disk);
      expect(opened.map(({ size, disk }) => ({ size, sha256: hashRange(disk) }))).toEqual(expected);
      expect(opened.map(({ signature }) => signature.type)).toEqual(expected.map(() => 'ntfs'));
      expect(warnings).toEqual([]);
    }
  },
);
