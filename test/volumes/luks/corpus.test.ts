import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { describe, expect, test } from 'vitest';
import { worded } from '../../../src/advice.js';
import { hashRange } from '../../support/corpus.js';
import { fingerprint, tempFolder } from '../../support/files.js';
import { run } from '../../support/run.js';
import { openVolumes } from '../../support/volumes.js';

const CORPUS =
  process.env.IMGMOUNT_CORPUS ?? resolve(import.meta.dirname, '../../../../shared/corpus');
const LIST = join(CORPUS, 'volumes.json');
const hasCorpus = fs.existsSync(LIST);
const CASES = hasCorpus ? JSON.parse(fs.readFileSync(LIST, 'utf8')) : [];

describe.skipIf(!hasCorpus)('LUKS that others made (needs the corpus)', () => {
  test('there are cases', () => expect(CASES.some(({ kind }) => kind === 'luks')).toBe(true));

  test.each(CASES.filter(({ kind }) => kind === 'luks'))('$case', (entry) => {
    const folder = tempFolder();
    const archive = join(CORPUS, 'volumes', `${entry.case}.tar.zst`);
    run('tar', ['--zstd', '--no-same-owner', '-xf', archive, '-C', folder]);
    const before = fingerprint(folder);
    const key = entry.key ?? fs.readFileSync(join(folder, entry.keyFile));
    const { named, close } = openVolumes(join(folder, entry.open), { keys: [key] });
    const { disk, problem } = named('disk-unlocked');
    if (entry.error) expect(worded(problem)).toMatch(new RegExp(entry.error.join('|')));
    else expect([{ size: disk.size, sha256: hashRange(disk) }]).toEqual(entry.volumes);
    close();
    expect(fingerprint(folder)).toEqual(before);
  });
});
