import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { thrownBy } from '../../support/disks.js';
import {
  expectBytes,
  expectProblem,
  expectReadOnly,
  logicalNames,
  openImages,
} from './expectations.js';
import {
  cacheStack,
  mirrorStack,
  parityStack,
  pvmoveStack,
  raidStack,
  snapshotStack,
  thinStack,
  writecacheStack,
} from './stacks.js';
import { BLOCK, blockOf, EXTENT, extents, poke, SALTS, sealBlock, writeNode } from './synthetic.js';

const lvOf = (images) => openImages(images).named('vg-lv');

describe('a thin volume', () => {
  test('is read-only, tells its holes, and has no file for its pool', () => {
    const tree = openImages(thinStack().images);
    expect(logicalNames(tree)).toEqual(['vg-lv', 'vg-other', 'vg-outside']);
    expectReadOnly(tree.named('vg-lv'), /thin/);
    const { disk } = tree.named('vg-lv');
    expect(disk.allocated(4 * BLOCK + 1, 10 * BLOCK)).toEqual({
      zeros: true,
      length: 5 * BLOCK - 1,
    });
    expect(disk.locate(BLOCK, 2 * BLOCK)).toBeDefined();
    expect(disk.locate(BLOCK, 3 * BLOCK)).toBeUndefined();
  });

  test('shows its external origin where it has nothing, and zeros past the end of that', () => {
    const { images, over } = thinStack({ lv: { external_origin: 'outside' } });
    expectBytes(lvOf(images), over(extents(images[0], 4, 3)));
  });

  test('shows the snapshot that is being merged into it', () => {
    const { images, data } = thinStack({ more: { merge: 'lv' } });
    const tree = openImages(images);
    expectBytes(tree.named('vg-lv'), Buffer.concat([blockOf(data, 2)], 4 * EXTENT));
    expect(logicalNames(tree)).not.toContain('vg-other');
  });

  test('is not taken for an older one with its id, while the pool has yet to make it', () => {
    const pool = { message1: { delete: 2 }, message2: { create: 'other' } };
    const { images, content } = thinStack({ pool, transaction: 4 });
    const { named } = openImages(images);
    expectProblem(named('vg-other'), /not made "other" yet/);
    expectBytes(named('vg-lv'), content);
  });

  test.for([
    [/transaction 4, and the group at 5/, { transaction: 4 }],
    [/does not have it/, { lv: { device_id: 3 } }],
    [/chunk_size/, { pool: { chunk_size: 16 } }],
    [/block 0 of vg\/tmeta has a wrong checksum/, {}, (store) => (store[900] ^= 1)],
    [/has no metadata/, {}, (store) => store.fill(0)],
    [/not supported/, {}, (store) => sealBlock(poke(store, [360, 4, 1]), SALTS.thin)],
  ])('is refused: %s', ([problem, options, spoil]) => {
    const { images, store } = thinStack(options);
    spoil?.(store);
    expectProblem(lvOf(images), problem);
  });

  test.for([
    [/wrong checksum/, (store) => (blockOf(store, 4)[900] ^= 1)],
    [/loop/, (store) => writeNode(store, 4, false, [[9, 4]])],
    [/past its end/, (store) => writeNode(store, 4, false, [[9, 8]])],
    [/past the end of its pool/, (store) => writeNode(store, 4, true, [[9, 8 << 24]])],
    [/not a valid node/, (store) => blockOf(store, 3).copy(store, 4 * BLOCK)],
    [
      /not a valid node/,
      (store) =>
        writeNode(
          store,
          4,
          true,
          [14, 9].map((key) => [key, 0]),
        ),
    ],
  ])('gives an error only for the blocks below a bad node: %s', ([message, spoil]) => {
    const { images, store, content } = thinStack();
    spoil(store);
    const { disk } = lvOf(images);
    expect(thrownBy(() => readBytes(disk, 9 * BLOCK, 1)).message).toMatch(message);
    expect(readBytes(disk, 0, 9 * BLOCK).equals(content.subarray(0, 9 * BLOCK))).toBe(true);
  });
});

describe('a classic snapshot', () => {
  test('and its origin are read-only', () => {
    const tree = openImages(snapshotStack().images);
    expect(logicalNames(tree)).toEqual(['vg-origin', 'vg-lv']);
    expectReadOnly(tree.named('vg-lv'), /is a snapshot/);
    expectReadOnly(tree.named('vg-origin'), /has a snapshot/);
  });

  test('that is being merged shows as its origin', () => {
    const { images, content } = snapshotStack({ storeKey: 'merging_store' });
    const tree = openImages(images);
    expect(logicalNames(tree)).toEqual(['vg-origin']);
    expectBytes(tree.named('vg-origin'), content);
    expectReadOnly(tree.named('vg-origin'), /being merged/);
  });

  test('that is being merged leaves its origin what it has grown by', () => {
    const { images, content } = snapshotStack({ storeKey: 'merging_store', originExtents: 3 });
    const grown = Buffer.concat([content, extents(images[0], 6)]);
    expectBytes(openImages(images).named('vg-origin'), grown);
  });

  test('that was never started equals its origin', () => {
    const { images, store } = snapshotStack();
    store.fill(0, 0, BLOCK);
    expectBytes(lvOf(images), extents(images[0], 4, 2));
  });

  test.for([
    [/invalid/, [4, 4, 0]],
    [/version 2/, [8, 4, 2]],
    [/header/, [12, 4, 2 ** 31]],
    [/past the end of its store/, [BLOCK + 8, 8, 8]],
    [/names itself/, [BLOCK + 8, 8, 1]],
  ])('is refused, and its origin stays readable: %s', ([problem, field]) => {
    const { images, store } = snapshotStack();
    poke(store, field);
    const { named } = openImages(images);
    expectProblem(named('vg-lv'), problem);
    expectBytes(named('vg-origin'), extents(images[0], 4, 2));
    expectReadOnly(named('vg-origin'), /has a snapshot/);
  });
});

describe('a cached volume', () => {
  test.for([cacheStack, writecacheStack])('is read-only (%#)', (stack) => {
    expectReadOnly(lvOf(stack().images), /cached/);
  });

  test('can do without the disk of its cache only if that holds nothing dirty', () => {
    expectProblem(lvOf([cacheStack().images[0]]), /missing/);
    for (const mode of ['writethrough', 'passthrough']) {
      const { images, origin } = cacheStack({ mode });
      expectBytes(lvOf([images[0]]), origin);
      expectReadOnly(lvOf([images[0]]), /cached/);
    }
  });

  test.for([
    [/wrong checksum/, cacheStack, (store) => (blockOf(store, 2)[25] ^= 1)],
    [/twice/, cacheStack, (store) => sealBlock(poke(blockOf(store, 2), [32, 8, 1]), SALTS.array)],
    [/limit/, cacheStack, (store) => sealBlock(poke(store, [240, 4, 2 ** 31]), SALTS.cache)],
    [/header/, writecacheStack, (store) => poke(store, [16, 8, 8])],
    [/twice/, writecacheStack, (store) => poke(store, [72, 8, 9])],
    [/out of line/, writecacheStack, (store) => poke(store, [64, 8, 3])],
  ])('is never served from its origin alone: %s', ([problem, stack, spoil]) => {
    const { images, store } = stack();
    spoil(store);
    expectProblem(lvOf(images), problem);
  });
});

describe('a mirror', () => {
  const away = [{ flags: ['MISSING'] }, {}];

  test('is read from its second leg if the log is clean', () => {
    const { images, legs } = mirrorStack();
    expectBytes(lvOf([images[1]]), legs[1]);
    expectBytes(lvOf(mirrorStack({ physical: away }).images), legs[1]);
    expectReadOnly(lvOf(images), /mirrored/);
  });

  test.for([
    ['one region is dirty', {}, [1024, 4, 0x7fffff]],
    ['the log is shorter than the volume', {}, [8, 8, 23]],
    ['the log was never written', {}, [0, 4, 0]],
    ['the log is in memory only', { log: false }, [4, 4, 2]],
  ])('is read from its first leg only if %s', ([, options, field]) => {
    const { images, legs, store } = mirrorStack(options);
    poke(store, field);
    expectBytes(lvOf(images), legs[0]);
    expectProblem(lvOf([images[1]]), /missing/);
  });
});

describe('RAID 5', () => {
  test.for([{ events: 5 }, { recovered: 8 }, { position: 1 }])(
    'rebuilds a leg with %j',
    (state) => {
      const { images, content } = parityStack({ legs: [{ ...state, isStale: true }, {}, {}] });
      expectBytes(lvOf(images), content);
      expectReadOnly(lvOf(images), /parity/);
      expectProblem(lvOf(images.slice(0, 2)), /missing.*--with/);
    },
  );

  test.for([
    { dirty: 1 },
    { legs: Array(3).fill({ synced: 0 }) },
    { status: ['READ', 'WRITE', 'VISIBLE', 'NOTSYNCED'] },
  ])('does not trust its parity with %j', (options) => {
    const { images, content } = parityStack(options);
    expectBytes(lvOf(images), content);
    const { disk } = lvOf(images.slice(1));
    expect(thrownBy(() => readBytes(disk, 0, 512)).message).toMatch(/parity that may be wrong/);
    expect(readBytes(disk, 4096, 4096)).toEqual(content.subarray(4096, 8192));
  });

  test('is refused while the kernel has another layout for it', () => {
    expectProblem(lvOf(parityStack({ legs: Array(3).fill({ layout: 2 }) }).images), /converted/);
  });
});

describe('RAID 1', () => {
  test.for([
    ['has failed', [{ events: 7 }, { events: 8, failed: 1 }]],
    ['has missed events', [{ events: 5 }, {}]],
    ['is being recovered', [{ recovered: 8 }, {}]],
    ['is to be rebuilt', [{ status: ['READ', 'WRITE', 'REBUILD'], events: 99 }, {}]],
    ['has been split off', [{ status: ['READ', 'VISIBLE'] }, {}]],
    ['has no superblock', [{ isBlank: true }, {}]],
    ['is mostly written', [{ status: ['READ', 'WRITE', 'WRITEMOSTLY'] }, {}]],
  ])('is read from its second leg if the first %s', ([, states]) => {
    const { images, legs } = raidStack({ legs: states });
    expectBytes(lvOf(images), legs[1]);
    expectReadOnly(lvOf(images), /mirrored/);
  });

  test.for([
    ['it is still in its first sync', { synced: 8 }],
    ['the kernel has never seen it', { isBlank: true }],
  ])('is read from its first leg only if %s', ([, state]) => {
    const { images, legs } = raidStack({ legs: [state, state] });
    expectBytes(lvOf(images), legs[0]);
    expectProblem(lvOf([images[1]]), /missing/);
  });

  test('is not read from a disk that the guest has run without', () => {
    const { images, legs } = raidStack({ physical: [{ flags: ['MISSING'] }, {}] });
    expectBytes(lvOf(images), legs[1]);
    expectProblem(lvOf([images[0]]), /missing/);
  });

  test.for([
    [/out of date/, { legs: [{ failed: 2 }, { failed: 1 }] }],
    [/being converted/, { legs: [{ level: 5 }, { level: 5 }] }],
    [/being converted/, { legs: [{ flags: 1 }, {}] }],
    [/being converted/, { legs: [{ dataOffset: 8 }, { dataOffset: 8 }] }],
    [/reshaped/, { type: 'raid1+RESHAPE' }],
  ])('is refused: %s', ([problem, options]) => {
    expectProblem(lvOf(raidStack(options).images), problem);
  });
});

test('a volume in an unfinished pvmove is read-only, and the move is not listed', () => {
  const tree = openImages(pvmoveStack().images);
  expect(logicalNames(tree)).toEqual(['vg-lv']);
  expectReadOnly(tree.named('vg-lv'), /pvmove/);
});
