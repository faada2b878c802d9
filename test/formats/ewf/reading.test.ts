import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { deflateSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { adler32, adler32OfZeros } from '../../../src/checksums.js';
import { readBytes } from '../../../src/disk/disk.js';
import { stretchesOf } from '../../../src/disk/stretches.js';
import { checkImage } from '../../../src/tools/check.js';
import { describeImage } from '../../../src/tools/info.js';
import { mapImage } from '../../../src/tools/map.js';
import { GiB, MiB } from '../../../src/units.js';
import { hashRange } from '../../support/corpus.js';
import { noticesOf, thrownBy, withImage } from '../../support/disks.js';
import {
  filesUnder,
  fingerprint,
  memoryFolder,
  patchFile,
  tempFolder,
} from '../../support/files.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import { acquire, CHUNK, mixedContent, sectionIn } from './acquire.js';
import { buildE01, buildEx01, le, sealed } from './build.js';

const CONTENT = mixedContent(90);
const SMALL = mixedContent(12);

function expectDisk(path, content) {
  withImage(path, {}, (disk) => expect(readBytes(disk, 0, disk.size).equals(content)).toBe(true));
  const { findings, hashes } = checkImage(path);
  expect(findings).toEqual([]);
  expect(hashes[0]).toMatchObject({ algorithm: 'md5', computed: hashes[0].stored });
}

describe('what ewfacquire writes', () => {
  test.each(
    'ewf smart ftk encase1 encase2 encase3 encase4 encase5 encase6 linen5 linen6 ewfx'.split(' '),
  )('as %s is read from its segments, with its case', (format) => {
    const folder = memoryFolder();
    const path = acquire(folder, CONTENT, '-f', format, '-C', 'case 7', '-e', 'A. Examiner');
    expectDisk(path, CONTENT);
    const { data } = describeImage(path)['format-specific'];
    expect(data).toMatchObject({ 'case-number': 'case 7', examiner: 'A. Examiner' });
    expect(data['acquisition-date']).toMatch(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ?$/);
    expect(data.segments).toBe(filesUnder(folder).length);
    expect(data.segments).toBeGreaterThan(1);
  });

  test.each(['-c none', '-c empty-block', '-c none -f smart', '-b 16', '-b 32768 -S 100MiB'])(
    'with %s is read',
    (flags) => expectDisk(acquire(memoryFolder(), CONTENT, ...flags.split(' ')), CONTENT),
  );

  test('keeps its sector size, unless that is the default', () => {
    const sizeOf = (...flags) =>
      withImage(acquire(memoryFolder(), SMALL, ...flags), {}, (disk) => disk.sectorBytes);
    expect([sizeOf('-P', 4096), sizeOf()]).toEqual([4096, undefined]);
  });

  test('shows its empty chunks as zeros, and only those', () => {
    withImage(acquire(memoryFolder(), SMALL), {}, (disk) => {
      expect([...stretchesOf(disk)].filter(({ zeros }) => zeros)).toMatchObject([
        { offset: 2 * CHUNK, length: 2 * CHUNK },
        { offset: 8 * CHUNK, length: 2 * CHUNK },
      ]);
      const kinds = [...mapImage(disk)].slice(0, 2).map(({ compressed }) => compressed);
      expect(kinds).toEqual([false, true]);
    });
  });
});

test('a chunk that only has the checksum of zeros is not taken for zeros', () => {
  const chunk = Buffer.alloc(CHUNK, 1);
  const stream = deflateSync(chunk);
  stream.writeUInt32BE(adler32OfZeros(CHUNK), stream.length - 4);
  const path = buildE01(memoryFolder(), chunk, {
    chunks: [{ isCompressed: true, stored: stream }],
  });
  expect(thrownBy(() => withImage(path, {}, hashRange))).toMatchObject({ code: 'corrupt' });
});

test("the portable Adler-32 agrees with zlib's", () => {
  for (const data of [Buffer.alloc(0), Buffer.alloc(MiB, 255), new Random('sum').bytes(70_001)])
    expect(adler32(data)).toBe(sealed(data).readUInt32LE(data.length));
});

test('offsets that EnCase 6.7 let grow past 2 GiB are read', () => {
  const content = new Random('overflow').bytes(3 * CHUNK);
  const path = buildE01(tempFolder(), content);
  const built = fs.readFileSync(path);
  const [sectors, table] = ['sectors', 'table'].map((type) => sectionIn(path, type));
  // The section grows by a hole in front, after which the first chunk straddles 2 GiB.
  const shift = 2 * GiB - 1000;
  const descriptor = (type, at, size) =>
    sealed(Buffer.concat([Buffer.concat([Buffer.from(type)], 16), le([8, at + size], [48, size])]));
  const base = sectors.start - 76;
  const entries = le(...[0, 1, 2].map((index) => [4, 76 + shift + index * (CHUNK + 4)]));
  const body = Buffer.concat([built.subarray(table.start, table.start + 24), sealed(entries)]);
  const tableAt = sectors.end + shift;
  fs.truncateSync(path, base);
  patchFile(path, base, descriptor('sectors', base, tableAt - base));
  patchFile(
    path,
    sectors.start + shift,
    Buffer.concat([
      built.subarray(sectors.start, sectors.end),
      descriptor('table', tableAt, 76 + body.length),
      body,
      descriptor('done', tableAt + 76 + body.length, 0),
    ]),
  );
  const exported = run('ewfexport', ['-u', '-q', '-t', '-', path], { encoding: 'buffer' });
  expect(exported.subarray(0, content.length).equals(content)).toBe(true);
  withImage(path, {}, (disk) => expect(readBytes(disk, 0, disk.size).equals(content)).toBe(true));
});

describe('Ex01', () => {
  test.each([{}, { unchecked: true }])('is read, with patterns and segments (%o)', (options) =>
    expectDisk(buildEx01(memoryFolder(), SMALL, options), SMALL),
  );

  test('has its case, with the characters that it escapes', () => {
    const tags = { cn: '42', nt: 'one\x01two\x03three', tt: 1142163845 };
    expect(describeImage(buildEx01(memoryFolder(), SMALL, { tags }))).toMatchObject({
      variant: 'Ex01',
      files: ['disk.Ex02'],
      'format-specific': {
        data: {
          'case-number': '42',
          notes: 'one\ntwo\tthree',
          'serial-number': 'S123',
          'acquisition-date': '2006-03-12T11:44:05Z',
        },
      },
    });
  });
});

describe.each([
  ['E01', buildE01],
  ['Ex01', buildEx01],
])('sectors that the acquisition of an %s could not read', (variant, build) => {
  test('are told of, and are no damage', () => {
    const path = build(memoryFolder(), SMALL, {
      errors: [
        [128, 64],
        [520, 3],
      ],
    });
    if (variant === 'E01') expect(run('ewfinfo', [path])).toMatch(/128 - 191 .*\n.*520 - 522 /);
    const unacquired = [
      { offset: 128 * 512, length: 64 * 512 },
      { offset: 520 * 512, length: 3 * 512 },
    ];
    expect(noticesOf(path).notices).toContain('67 of its sectors could not be read');
    expect(checkImage(path)).toMatchObject({ corruptions: 0, unacquired });
    expect(describeImage(path)['format-specific'].data).toMatchObject({
      'unacquired-sectors': 67,
      unacquired,
    });
  });
});

test.each([
  ['disk.L01', 'LVF\t\r\n\xff\0\x01\x01\0\0\0', 'logical evidence'],
  ['disk.Lx01', 'LEF2\r\n\x81\0', 'logical evidence'],
  ['disk.img', 'LVF\t\r\n\xff\0', 'logical evidence'],
  ['disk.E01', 'ADCRYPT\0\x01', 'FTK Imager has encrypted'],
  ['disk.E02', 'ciphertext', 'no ewf signature'],
  ['disk.E01', 'EVF\t\r\n\xff\0', 'truncated'],
])('%s that starts with %j is refused: %s', (name, start, words) => {
  const path = join(memoryFolder(), name);
  fs.writeFileSync(path, start, 'latin1');
  expect(thrownBy(() => noticesOf(path)).message).toContain(words);
});

test.each([
  [{ sectionFlags: 2 }, 'an encrypted Ex01'],
  [{ method: 2 }, 'bzip2'],
  [{ chunkBytes: 32 * MiB }, 'the limit is 16 MiB'],
])('an Ex01 with %o is refused by name', (options, words) => {
  expect(thrownBy(() => noticesOf(buildEx01(memoryFolder(), SMALL, options)))).toMatchObject({
    code: 'unsupported',
    message: expect.stringContaining(words),
  });
});

const CORPUS =
  process.env.IMGMOUNT_CORPUS ?? resolve(import.meta.dirname, '../../../../shared/corpus');
const LIST = join(CORPUS, 'volumes.json');

test.skipIf(!fs.existsSync(LIST))('public EWF images give their hashes (needs the corpus)', () => {
  const cases = JSON.parse(fs.readFileSync(LIST, 'utf8')).filter(({ kind }) => kind === 'ewf');
  expect(cases).not.toEqual([]);
  for (const { case: name, open, volumes } of cases) {
    const folder = tempFolder();
    run('tar', ['--zstd', '-xmof', join(CORPUS, 'volumes', `${name}.tar.zst`), '-C', folder]);
    const [before, path] = [fingerprint(folder), join(folder, open)];
    const found = withImage(path, {}, (disk) => ({ size: disk.size, sha256: hashRange(disk) }));
    expect([found], name).toEqual(volumes);
    expect(checkImage(path).findings).toEqual([]);
    expect(fingerprint(folder)).toEqual(before);
  }
});
