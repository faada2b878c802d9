import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../src/disk/disk.js';
import { isAllZeros } from '../../src/zeros.js';
import { ImgmountError } from '../../src/errors.js';
import { checkImage } from '../../src/tools/check.js';
import { modelOf, withImage } from '../support/disks.js';
import {
  filesUnder,
  memoryFolder,
  patchFile,
  peek,
  readSparse,
  writeSparse,
} from '../support/files.js';
import { MODEL_PAGE } from '../support/model.js';
import { EFFORT, Random } from '../support/random.js';
import { Tally } from '../support/tally.js';
import { applyToDisk, randomChange } from '../support/requests.js';
import { randomRange } from '../support/variant.js';
import { VARIANTS } from '../support/variants.js';
import { overriding } from '../support/wrapped-io.js';

// Processor time, which a busy machine does not stretch. These catch a hang; they rate nothing.
const MOST_CPU_SECONDS = 1;
const MOST_NEW_BYTES = 256 * 2 ** 20;

/** The sectors that opening and mapping an image reads, which is its metadata. */
function metadataSectors(path, options) {
  const sectors = new Map();
  const wrapIo = (io, file) =>
    overriding(io, {
      read(buffer, start, length, offset) {
        const count = io.read(buffer, start, length, offset);
        for (let at = 0; at < count; at += 512) {
          const sector = buffer.subarray(start + at, start + Math.min(at + 512, count));
          const isFiller = isAllZeros(sector) || sector.every((byte) => byte === sector[0]);
          if (!isFiller)
            sectors.set(`${file} ${offset + at}`, {
              file,
              offset: offset + at,
              length: sector.length,
            });
        }
        return count;
      },
    });
  checkImage(path, { ...options, wrapIo });
  return [...sectors.values()];
}

function mutate(random, { file, offset, length }) {
  const sector = peek(file, offset, length);
  const used = [...sector.keys()].filter((index) => sector[index] !== 0);
  const width = random.pick([1, 1, 4, 4, 8]);
  const near = random.chance(0.8) && used.length > 0 ? random.pick(used) : random.below(length);
  const at = near - (near % width);
  const other = random.below(Math.ceil(length / width)) * width;
  const bytes = random.pick([
    random.bytes(width),
    Buffer.alloc(width, 0),
    Buffer.alloc(width, 0xff),
    Buffer.from(
      sector
        .subarray(at, at + width)
        .map((byte, index) => (index === other % width ? byte ^ (1 << random.below(8)) : byte)),
    ),
    sector.subarray(other, other + width),
    Buffer.from(String(random.below(10)).repeat(width)),
  ]);
  patchFile(file, offset + at, bytes);
  return `${bytes.toString('hex')} at ${offset + at} of ${file}`;
}

/** Returns whether it succeeded. */
function typedErrorsOnly(action) {
  const before = { cpu: process.cpuUsage(), memory: process.memoryUsage().arrayBuffers };
  const hasSucceeded = succeeds(action);
  const { user, system } = process.cpuUsage(before.cpu);
  expect((user + system) / 1e6).toBeLessThan(MOST_CPU_SECONDS);
  expect(process.memoryUsage().arrayBuffers - before.memory).toBeLessThan(MOST_NEW_BYTES);
  return hasSucceeded;
}

function exercise(variant, path, random, tally) {
  const options = { ...variant.options, wrapIo: (io) => overriding(io, { sync() {} }) };
  tally.add(
    'checked',
    typedErrorsOnly(() => checkImage(path, options)),
  );
  typedErrorsOnly(() =>
    withImage(path, options, (disk) => {
      for (let count = 0; count < 8 && disk.size > 0; count++) {
        const { offset, length } = randomRange(random, variant, disk.size);
        tally.add(
          'read',
          typedErrorsOnly(() => readBytes(disk, offset, length)),
        );
        typedErrorsOnly(() => disk.engine.extent(offset, disk.size - offset));
        if (count % 2)
          tally.add(
            'written',
            typedErrorsOnly(() => applyToDisk(disk, randomChange(random, variant, disk.size))),
          );
      }
    }),
  );
  tally.add(
    'repaired',
    typedErrorsOnly(() => checkImage(path, { ...options, repair: 'all' })),
  );
}

// A raw file has no structure to damage, and its length is its size.
describe.each(VARIANTS.filter(({ name }) => name !== 'raw'))('$name', (variant) => {
  test('a mutated image opens or gets a typed error, in bounded time and memory', () => {
    const folder = memoryFolder();
    const { path } = variant.build(folder);
    const original = filesUnder(folder).map((file) => [file, readSparse(file)]);
    const sectors = metadataSectors(path, variant.options);
    const random = new Random(variant.name);
    const tally = new Tally(25, {
      checked: 5,
      read: 8,
      written: variant.readOnly ? 0 : 1,
      repaired: 5,
    });
    while (tally.wantsRound()) {
      // Headers come first, and deserve half of the attention.
      const pick = () => random.pick(random.chance(0.5) ? sectors.slice(0, 2) : sectors);
      const mutations = Array.from({ length: 1 + random.below(3) }, () => mutate(random, pick()));
      try {
        exercise(variant, path, random, tally);
      } catch (error) {
        error.message += `\nafter writing ${mutations.join(', ')}`;
        throw error;
      }
      for (const [file, content] of original) writeSparse(file, content);
    }
  });

  test('a cut-off image gives right bytes or an error, and is never grown', () => {
    const folder = memoryFolder();
    const { path, model } = variant.build(folder);
    const random = new Random(variant.name);
    const original = filesUnder(folder).map((file) => [file, readSparse(file)]);
    const layers = withImage(path, { ...variant.options, readOnly: true }, (image) => image.layers);
    const candidates = layers
      .filter(({ format }) => format.name !== 'raw')
      .flatMap(({ origins }) => [...origins].map(({ realPath }) => realPath));
    const shares = [];
    let comparedAfterWrites = 0;
    for (let round = 0; round <= 6 * EFFORT; round++) {
      // The first cut is the least that can be made, so that much of the disk must be left.
      const file = round === 0 ? candidates.at(-1) : random.pick(candidates);
      const { size } = fs.statSync(file);
      fs.truncateSync(
        file,
        round === 0 ? size - 1 : Math.floor(size * (0.3 + random.below(700) / 1000)),
      );
      typedErrorsOnly(() =>
        withImage(path, variant.options, (disk) => {
          shares.push(readableShare(disk, model));
          comparedAfterWrites += readAroundWrites(variant, disk, model.clone(), random, file);
        }),
      );
      for (const [name, content] of original) writeSparse(name, content);
    }
    if (NEEDS_ITS_END.test(variant.name)) return expect(shares).toEqual([]);
    expect(Math.max(...shares)).toBeGreaterThan(0.4);
    expect(comparedAfterWrites).toBeGreaterThan(0);
  });
});

/** Only its end tells that no segment is missing, so any cut is refused. */
const NEEDS_ITS_END = /^ewf/;

/** The start of a disk and its data. Little data is cut finer, or one lost cluster could spoil it all. */
function piecesOf(model) {
  const start = model.pages.has(0) ? [] : [{ offset: 0, length: Math.min(model.size, MODEL_PAGE) }];
  const pieceBytes = model.pages.size > 8 ? MODEL_PAGE : MODEL_PAGE / 8;
  return [...start, ...model.pageRanges()].flatMap(({ offset, length }) =>
    Array.from({ length: Math.ceil(length / pieceBytes) }, (_, index) => ({
      offset: offset + index * pieceBytes,
      length: Math.min(pieceBytes, length - index * pieceBytes),
    })),
  );
}

/** How much of its data a disk gives. What it gives must be right. */
function readableShare(disk, model) {
  const pieces = piecesOf(model);
  return pieces.filter((piece) => isReadable(disk, model, piece)).length / pieces.length;
}

function isReadable(disk, model, { offset, length }) {
  return succeeds(() => {
    if (!readBytes(disk, offset, length).equals(model.read(offset, length)))
      throw new Error(`wrong bytes in the ${length} at ${offset}`);
  });
}

/**
 * What was unreadable must not turn into wrong bytes when later writes extend the file. Returns how
 * many pieces were compared.
 */
function readAroundWrites(variant, disk, model, random, file) {
  const sizeBefore = fs.statSync(file).size;
  const wasWhole = succeeds(() => modelOf(disk));
  const unknown = [];
  for (let count = 0; count < 6; count++) {
    const { offset, length } = randomRange(random, variant, disk.size);
    const bytes = random.bytes(length);
    if (succeeds(() => disk.write(bytes, 0, length, offset))) model.write(offset, bytes);
    else if (disk.writable) unknown.push({ offset, length });
  }
  let compared = 0;
  for (const { offset, length } of piecesOf(model)) {
    if (
      unknown.some(
        (range) => range.offset < offset + length && range.offset + range.length > offset,
      )
    )
      continue;
    if (isReadable(disk, model, { offset, length })) compared++;
  }
  if (!wasWhole) expect(fs.statSync(file).size).toBe(sizeBefore);
  return compared;
}

function succeeds(action) {
  try {
    action();
    return true;
  } catch (error) {
    if (error instanceof ImgmountError) return false;
    throw error;
  }
}
