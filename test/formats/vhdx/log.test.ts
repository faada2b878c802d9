import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { openImage } from '../../../src/image/open-image.js';
import { checkImage } from '../../../src/tools/check.js';
import { GiB, KiB, MiB } from '../../../src/units.js';
import {
  expectImage,
  expectSectorsFrom,
  modelOf,
  thrownBy,
  withImage,
  writeBytes,
} from '../../support/disks.js';
import {
  fingerprint,
  memoryFolder,
  patchFile,
  peek,
  readSparse,
  writeSparse,
} from '../../support/files.js';
import { forEachHostError } from '../../support/host-errors.js';
import { Recorder } from '../../support/power-loss.js';
import { Random } from '../../support/random.js';
import { expectSound } from '../../support/structure.js';
import { overriding } from '../../support/wrapped-io.js';
import {
  BAT,
  entryOf,
  HEADERS,
  headersOf,
  LOG,
  METADATA,
  moveIntoLog,
  patchHeaders,
  REGION_TABLES,
  STATE,
  u16,
  u64,
  writeLog,
  writeVhdx,
} from './images.js';
import { expectQemuReads, expectQemuReplaysAlike, saved } from './judges.js';

const PAGE = 4 * KiB;
/** Where the one block of `disk` lies. */
const DATA = 4 * MiB;
const page = (value) => Buffer.alloc(PAGE, value);
const readOnly = { readOnly: true };

function disk(size = 6 * MiB) {
  const folder = memoryFolder();
  const blocks = { 0: [STATE.present, [0, 4 * PAGE]] };
  return { folder, ...writeVhdx(join(folder, 'disk.vhdx'), { size, blocks }) };
}

/** An entry that fills one of the guest's first pages with a value. */
const filling = (index, value, entry) => ({
  ...entry,
  changes: [[DATA + index * PAGE, page(value)]],
});

test('a pending log is replayed in memory, and on disk before the first write', () => {
  const { folder, path, model } = disk();
  moveIntoLog(path, [BAT, METADATA, METADATA + 64 * KiB, DATA + PAGE, ...REGION_TABLES]);
  const before = fingerprint(folder);
  expectSound(path);
  withImage(path, {}, (image) => {
    expectSectorsFrom(modelOf(image), [model]);
    image.flush();
    expect(fingerprint(folder)).toEqual(before);
    writeBytes(image, PAGE + 1, Buffer.from('x'));
  });
  expect(headersOf(path).map(({ hasLog }) => hasLog)).toEqual([false, false]);
  expectQemuReads(path, saved(model.write(PAGE + 1, Buffer.from('x'))));
});

test.each([
  [
    'entries apply in order',
    [
      filling(0, 1, { at: 0 }),
      filling(0, 2, { at: 2, tail: 0, sequence: 1 }),
      filling(1, 3, { at: 4, tail: 0, sequence: 2 }),
    ],
    [2, 3],
  ],
  [
    'entries before the tail are left out',
    [filling(0, 1, { at: 0 }), filling(1, 2, { at: 2, sequence: 1 })],
    [undefined, 2],
  ],
  [
    'a torn entry ends the sequence',
    [
      filling(0, 1, { at: 0 }),
      filling(1, 2, { at: 2, tail: 0, sequence: 1, torn: true }),
      filling(2, 3, { at: 4, tail: 0, sequence: 2 }),
    ],
    [1],
  ],
  [
    'a gap in the numbers ends the sequence',
    [filling(0, 1, { at: 0 }), filling(1, 2, { at: 2, tail: 0, sequence: 2 })],
    [1],
  ],
  [
    'the newest sequence wins',
    [filling(0, 1, { at: 9, sequence: 7 }), filling(1, 2, { at: 50, sequence: 3 })],
    [1],
  ],
  [
    'a sequence and an entry wrap around',
    [
      filling(0, 1, { at: 253 }),
      filling(1, 2, { at: 255, tail: 253, sequence: 1 }),
      filling(2, 3, { at: 1, tail: 253, sequence: 2 }),
    ],
    [1, 2, 3],
  ],
  [
    'entries of another log are ignored',
    [
      filling(0, 1, { at: 0 }),
      filling(1, 2, { at: 2, sequence: 1, logGuid: '12345678-9abc-def0-1234-56789abcdef0' }),
    ],
    [1],
  ],
  [
    'zeros cover earlier pages, and not later ones',
    [
      {
        at: 0,
        changes: [
          [DATA, page(1)],
          [DATA, 3 * PAGE],
          [DATA + PAGE, page(2)],
        ],
      },
    ],
    [0, 2, 0],
  ],
  [
    'descriptors fill several sectors',
    [{ at: 0, changes: [...Array(130).fill([DATA, PAGE]), [DATA + PAGE, page(2)]] }],
    [0, 2],
  ],
])('in a replay, %s', (_, entries, values) => {
  const { path, model } = disk();
  writeLog(path, entries);
  values.forEach((value, index) => value === undefined || model.fill(index * PAGE, PAGE, value));
  expectImage(path, model);
  checkImage(path, { repair: 'leaks' });
  expect(peek(path, DATA, 4 * PAGE).equals(model.read(0, 4 * PAGE))).toBe(true);
});

test('a replay extends the file to hold a block whose growth was lost', () => {
  const { path, model } = disk();
  const bat = Buffer.concat([u64(DATA + STATE.present), u64(5 * MiB + STATE.present)], PAGE);
  writeLog(path, [
    {
      at: 0,
      last: 6 * MiB,
      changes: [
        [BAT, bat],
        [5 * MiB + PAGE, page(7)],
      ],
    },
  ]);
  expectImage(path, model.fill(MiB + PAGE, PAGE, 7));
  checkImage(path, { repair: 'leaks' });
  expectQemuReads(path, saved(model));
});

test('a file shorter than its log has seen is not extended, and not written', () => {
  const { path, model } = disk();
  moveIntoLog(path, [BAT]);
  fs.truncateSync(path, DATA + PAGE);
  withImage(path, {}, (image) => {
    expect(readBytes(image, 0, PAGE)).toEqual(model.read(0, PAGE));
    expect(thrownBy(() => readBytes(image, PAGE, 1)).code).toBe('truncated');
    expect(thrownBy(() => writeBytes(image, 0, page(1))).code).toBe('truncated');
  });
});

test('a log without any entry gets a notice, and one that lacks its tail is refused', () => {
  const { path, model } = disk();
  const notices = [];
  writeLog(path, []);
  expectImage(path, model, { onNotice: (notice) => notices.push(notice) });
  expect(notices.join()).toContain('nothing valid to replay');
  writeLog(path, [filling(0, 1, { at: 2, tail: 0 })]);
  expect(thrownBy(() => expectImage(path, model)).message).toContain('its log lacks entries');
  expect(checkImage(path).damaged).toMatchObject([{ offset: 0, length: model.size }]);
  expect(checkImage(path, { repair: 'all' })).toMatchObject({
    corruptionsFixed: 1,
    corruptions: 0,
  });
  expectImage(path, model);
});

test.each([HEADERS[0], LOG + 8 * PAGE, DATA + 512, 2 ** 60])(
  'a log that would write at byte %i is refused',
  (offset) => {
    const { path, model } = disk();
    writeLog(path, [{ at: 0, changes: [[offset, page(1)]] }]);
    expect(thrownBy(() => expectImage(path, model)).message).toContain('its log would write');
  },
);

test('an unknown log version matters only while a log is pending', () => {
  const { path, model } = disk();
  patchHeaders(path, 64, u16(1));
  expectImage(path, model);
  moveIntoLog(path, [BAT]);
  expect(thrownBy(() => expectImage(path, model)).code).toBe('unsupported');
});

test('an entry reaches the BAT only after the log has it durably', () => {
  const { folder, path } = disk();
  const recorder = new Recorder(folder);
  withImage(path, { wrapIo: recorder.wrapIo }, (image) => {
    writeBytes(image, MiB, page(1));
    expect(entryOf(path, 1).state).toBe(STATE.notPresent);
    recorder.log.length = 0;
    image.flush();
    expect(recorder.log.map(({ call, offset }) => offset ?? call)).toEqual(['sync', BAT, 'sync']);
    expect(entryOf(path, 1).state).toBe(STATE.present);
  });
});

test('a writer that is killed after the log has filled loses nothing, for QEMU too', () => {
  const { folder, path, model } = disk(2 * GiB);
  let barriers = 0;
  const image = openImage(path, {
    wrapIo: (io) => overriding(io, { sync: () => void barriers++ }),
  });
  const random = new Random('killed');
  const copy = join(folder, 'killed.vhdx');
  for (let count = 1; count <= 300; count++) {
    const [offset, bytes] = [((count * 37) % 2048) * MiB, random.bytes(512)];
    writeBytes(image, offset, bytes);
    model.write(offset, bytes);
    // A log of 1 MiB is full after 126 such entries.
    if (![126, 127, 300].includes(count)) continue;
    writeSparse(copy, readSparse(path));
    expectImage(copy, model);
    expectQemuReplaysAlike(copy);
  }
  expect(barriers).toBeLessThan(20);
  image.close();
});

/** Fills the log with entries that change nothing in the end, up to where the next restarts it. */
function almostFillLog(image) {
  for (let count = 0; count < 63; count++) {
    writeBytes(image, MiB, page(1));
    image.zero(MiB, MiB, 'punch');
  }
}

test('a power cut while the log starts over leaves a valid log', () => {
  const { folder, path, model } = disk();
  const recorder = new Recorder(folder);
  const image = openImage(path, { wrapIo: recorder.wrapIo });
  almostFillLog(image);
  image.flush();
  recorder.original.set(path, readSparse(path));
  recorder.log.length = 0;
  writeBytes(image, 2 * MiB, page(2));
  image.files.close();
  expect(recorder.log.some(({ offset }) => offset === LOG)).toBe(true);
  const after = model.clone().write(2 * MiB, page(2));
  recorder.forEachCrash(new Random('restart'), () => {
    expectSound(path, {}, { leaks: true });
    expectSectorsFrom(withImage(path, readOnly, modelOf), [model, after]);
  });
});

test('a host error while the log starts over loses nothing, and a retry succeeds', () => {
  const { folder, path, model } = disk();
  const asOthersSee = () => withImage(path, { forceShare: true }, modelOf);
  const after = model.clone().write(2 * MiB, page(2));
  const calls = forEachHostError(folder, (saboteur) => {
    saboteur.armed = false;
    const image = openImage(path, { wrapIo: saboteur.wrapIo });
    almostFillLog(image);
    saboteur.armed = true;
    try {
      writeBytes(image, 2 * MiB, page(2));
    } catch (error) {
      expect(error.errno).toBe(saboteur.errno);
      expectSectorsFrom(asOthersSee(), [model]);
      if (saboteur.struck !== 'sync') writeBytes(image, 2 * MiB, page(2));
    }
    expectSectorsFrom(asOthersSee(), [saboteur.struck === 'sync' ? model : after]);
    image.files.close();
    expectSound(path, {}, { leaks: true });
  });
  // Besides the entry itself: the BAT's page, the opening entry, two headers, and barriers.
  expect(calls).toBeGreaterThan(7);
});

test('a first write that fails while it repairs a region table can be repeated', () => {
  const { folder, path, model } = disk();
  patchFile(path, REGION_TABLES[1], page(1));
  model.write(MiB, page(2));
  forEachHostError(folder, (saboteur) => {
    saboteur.armed = false;
    const image = openImage(path, { wrapIo: saboteur.wrapIo });
    saboteur.armed = true;
    try {
      writeBytes(image, MiB, page(2));
    } catch (error) {
      expect(error).toMatchObject({ name: 'ImgmountError', errno: saboteur.errno });
      if (saboteur.struck !== 'sync') writeBytes(image, MiB, page(2));
    }
    image.files.close();
    if (saboteur.struck !== 'sync') expectImage(path, model);
  });
});
