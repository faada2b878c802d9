import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { hashRange } from '../../support/corpus.js';
import { fingerprint } from '../../support/files.js';
import { openVolumes } from '../../support/volumes.js';
import { lacks, listIn, unpacked } from '../signatures/corpus.js';

const LIST = 'volumes.json';
const CASES = lacks(LIST) ? [] : listIn(LIST).filter(({ kind }) => kind === 'bitlocker');

describe.skipIf(lacks(LIST))('BitLocker that Windows made (needs the corpus)', () => {
  test('there are cases', () => expect(CASES).not.toEqual([]));

  test.each(CASES)('$case', (entry) => {
    const folder = unpacked(`volumes/${entry.case}.tar.zst`);
    const before = fingerprint(folder);
    const key = entry.keyFile ? fs.readFileSync(join(folder, entry.keyFile)) : entry.key;
    const keys = key ? [key] : [];
    const { named, warnings, close } = openVolumes(join(folder, entry.open), { keys });
    const { disk, readOnlyReason } = named('disk-unlocked');
    expect([{ size: disk.size, sha256: hashRange(disk) }]).toEqual(entry.volumes);
    expect([warnings, readOnlyReason]).toEqual([[], undefined]);
    close();
    expect(fingerprint(folder)).toEqual(before);
  });
});
