import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { ImgmountError } from '../../src/errors.js';
import { attached, blockFiles, settings, xvaOf } from '../machines/xva/build.js';
import { scattered, SPARSE_FORMS, sparseTar } from '../sources/tar/build.js';
import { A, B, ova, sealHeader } from '../support/archives.js';
import { withImage } from '../support/disks.js';
import { EFFORT, Random } from '../support/random.js';

// Processor time, which a busy machine does not stretch. It catches a hang; it rates nothing.
const MOST_CPU_SECONDS = 2;
const MOST_READ = 2 ** 20;

/** The start of the disk, or undefined after an error of the expected kind. */
function contentOf(path, options) {
  const before = process.cpuUsage();
  try {
    return withImage(path, { ...options, readOnly: true }, (disk) =>
      readBytes(disk, 0, Math.min(disk.size, MOST_READ)),
    );
  } catch (error) {
    if (!(error instanceof ImgmountError)) throw error;
    expect(error.message).toContain(path);
    return undefined;
  } finally {
    const { user, system } = process.cpuUsage(before);
    expect((user + system) / 1e6).toBeLessThan(MOST_CPU_SECONDS);
  }
}

/** Headers, maps and settings are all text, and the data is not. */
function textRecordsIn(bytes) {
  const starts = Array.from({ length: bytes.length / 512 }, (_, index) => index * 512);
  return starts.filter((at) => bytes[at] && bytes.subarray(at, at + 512).every((b) => b < 0x80));
}

function mutate(random, bytes, start) {
  const isHeader = /^[0-7]{6}\0 $/.test(bytes.toString('latin1', start + 148, start + 156));
  const used = [...Array(512).keys()].filter((index) => bytes[start + index] !== 0);
  const digits = used.filter((index) => /\d/.test(String.fromCharCode(bytes[start + index])));
  const at = start + random.pick(random.chance(0.5) && digits.length > 0 ? digits : used);
  const text = random.pick([
    '0',
    '1',
    '7',
    '9',
    '777777',
    '\n',
    ',',
    '\0',
    '\x80\xff',
    'S',
    'x',
    '<',
  ]);
  bytes.write(text, at, 'latin1');
  if (isHeader && random.chance(0.9)) sealHeader(bytes, start);
  return `${JSON.stringify(text)} at ${at}`;
}

/** `judge` sees each content that a changed archive gives, beside the right one. */
function survives(name, path, options, judge = () => {}) {
  const random = new Random(name);
  const original = fs.readFileSync(path);
  const right = contentOf(path, options);
  expect(right.length).toBeGreaterThan(0);
  const records = textRecordsIn(original);
  let refusals = 0;
  for (let round = 0; round < 150 * EFFORT; round++) {
    const bytes = Buffer.from(original);
    const change = mutate(random, bytes, random.pick(records));
    fs.writeFileSync(path, bytes);
    try {
      const content = contentOf(path, options);
      if (content) judge(content, right);
      else refusals++;
    } catch (error) {
      error.message += `\nafter writing ${change}`;
      throw error;
    }
  }
  expect(refusals).toBeGreaterThan(0);
}

test.each(Object.keys(SPARSE_FORMS))('a sparse member (%s) survives mutation', (form) => {
  survives(form, sparseTar(form, scattered(30)).path, { disk: 'disk.raw' });
});

test('a v7 archive survives mutation', () => {
  survives('v7', ova({ 'a.img': A, 'b.img': B }, '--format=v7'), { disk: 'b.img' });
});

test('an XVA gives the right bytes or an error after mutation', () => {
  const blocks = { 0: A, 2: Buffer.alloc(0), 3: B, 6: A };
  const path = xvaOf(settings(attached('Ref:7', 6 * A.length)), blockFiles('Ref:7', blocks));
  // A changed size of the disk may cut its last block.
  survives('xva', path, { disk: 'Ref:7' }, (content, right) =>
    expect(content.equals(right.subarray(0, content.length))).toBe(true),
  );
});
