import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { KiB } from '../../../src/units.js';
import { filesUnder } from '../../support/files.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';

export const CHUNK = 32 * KiB;

/** Chunks of noise, which does not shrink, of text, and of zeros. The last one is short. */
export function mixedContent(chunks, name = 'evidence') {
  const random = new Random(name);
  const kinds = [
    () => random.bytes(CHUNK),
    () => Buffer.from(random.bytes(CHUNK / 2).toString('hex')),
    () => Buffer.alloc(CHUNK),
    () => Buffer.alloc(CHUNK),
    () => random.bytes(CHUNK),
    () => Buffer.alloc(CHUNK, random.bytes(8)),
  ];
  const parts = Array.from({ length: chunks }, (_, index) => kinds[index % kinds.length]());
  return Buffer.concat([...parts, random.bytes(4 * KiB)]);
}

/** Has ewfacquire image a file or some bytes as `folder/disk.*`, in segments of 1 MiB. */
export function acquire(folder, source, ...flags) {
  const raw = typeof source === 'string' ? source : join(folder, 'source.raw');
  if (raw !== source) fs.writeFileSync(raw, source);
  const target = join(folder, 'disk');
  run('ewfacquire', [...['-u', '-q', '-S', '1MiB', '-c', 'fast', '-t', target], ...flags, raw]);
  fs.rmSync(raw);
  return filesUnder(folder).find((file) => /disk\.[es]01$/i.test(file));
}

export const segmentOf = (first, extension) => join(dirname(first), `disk.${extension}`);

/** The sections of an E01 or S01 file: where each one's content starts and ends. */
export function sectionsIn(path) {
  const content = fs.readFileSync(path);
  const sections = [];
  for (let at = 13, end; (end = Number(content.readBigUInt64LE(at + 16))) > at; at = end) {
    const type = content.toString('latin1', at, at + 16).replace(/\0+$/, '');
    if (type === 'next' || type === 'done') break;
    sections.push({ type, start: at + 76, end });
  }
  return sections;
}

export const sectionIn = (path, wanted) => sectionsIn(path).find(({ type }) => type === wanted);
