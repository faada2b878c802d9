// One small group for each kind of volume. Each gives its images, and what `vg-lv` must read as.
import {
  BLOCK,
  blockOf,
  EXTENT,
  extents,
  groupImages,
  hidden,
  linear,
  NEVER,
  poke,
  SALTS,
  sealBlock,
  segment,
  volume,
  writeNode,
} from './synthetic.js';

const TWO = [{}, {}];

/** A copy of `base`, with some of its blocks from elsewhere. */
function patched(base, blocks) {
  const copy = Buffer.from(base);
  for (const [number, bytes] of Object.entries(blocks)) bytes.copy(copy, number * BLOCK);
  return copy;
}

export function stripedStack() {
  const stripes = { stripe_count: 2, stripe_size: BLOCK / 512, stripes: ['pv1', 3, 'pv0', 5] };
  const images = groupImages(
    { lv: volume([linear(2, 'pv0', 9), segment('striped', 2, stripes), linear(1, 'pv1', 0)]) },
    { physical: TWO, copies: 2 },
  );
  const rows = [0, 1, 2, 3].flatMap((row) => [
    blockOf(extents(images[1], 3), row),
    blockOf(extents(images[0], 5), row),
  ]);
  const content = Buffer.concat([extents(images[0], 9, 2), ...rows, extents(images[1], 0)]);
  return { images, content };
}

/** Device 1 has a tree of two levels. Device 2 has only block 0. */
export function thinStack({ pool = {}, lv = {}, more = {}, transaction = 5 } = {}) {
  const thin = (id, fields) => segment('thin', 4, { thin_pool: 'pool', device_id: id, ...fields });
  const own = { metadata: 'tmeta', pool: 'tdata', transaction_id: 5, chunk_size: BLOCK / 512 };
  const images = groupImages({
    pool: volume(segment('thin-pool', 2, { ...own, ...pool })),
    lv: volume(thin(1, lv)),
    other: volume(thin(2, more)),
    tmeta: hidden(linear(2, 'pv0', 0)),
    tdata: hidden(linear(2, 'pv0', 2)),
    outside: volume(linear(3, 'pv0', 4), ['READ', 'VISIBLE']),
  });
  const store = extents(images[0], 0, 2).fill(0);
  const data = extents(images[0], 2, 2);
  poke(store, [32, 8, 27022010], [40, 4, 2], [48, 8, transaction], [320, 8, 1]);
  sealBlock(poke(store, [336, 4, BLOCK / 512], [340, 4, 8]), SALTS.thin);
  const leaf = (number, blocks) =>
    writeNode(
      store,
      number,
      true,
      Object.entries(blocks).map(([key, to]) => [key, to * 2 ** 24 + 9]),
    );
  writeNode(store, 1, true, Object.entries({ 1: 2, 2: 5 }));
  writeNode(store, 2, false, Object.entries({ 1: 3, 9: 4 }));
  leaf(3, { 1: 4, 2: 5, 3: 0 });
  leaf(4, { 9: 7, 14: 1 });
  leaf(5, { 0: 2 });
  const mapped = { 1: 4, 2: 5, 3: 0, 9: 7, 14: 1 };
  const over = (base) =>
    patched(
      Buffer.concat([base], 4 * EXTENT),
      Object.fromEntries(Object.entries(mapped).map(([key, to]) => [key, blockOf(data, to)])),
    );
  const blocks = [SALTS.thin, ...Array(5).fill(SALTS.node)];
  return { images, content: over(Buffer.alloc(0)), over, store, data, blocks };
}

export function snapshotStack({ storeKey = 'cow_store', originExtents = 2 } = {}) {
  const images = groupImages({
    origin: volume(linear(originExtents, 'pv0', 4)),
    lv: volume(linear(2, 'pv0', 0)),
    snapshot0: volume(
      segment('snapshot', 2, { chunk_size: 8, origin: 'origin', [storeKey]: 'lv' }),
    ),
  });
  const store = extents(images[0], 0, 2).fill(0, 0, 2 * BLOCK);
  poke(store, [0, 'SnAp'], [4, 4, 1], [8, 4, 1], [12, 4, 8]);
  poke(blockOf(store, 1), ...[6, 2, 0, 3, 1, 4].map((chunk, index) => [8 * index, 8, chunk]));
  const content = patched(extents(images[0], 4, 2), {
    6: blockOf(store, 2),
    0: blockOf(store, 3),
    1: blockOf(store, 4),
  });
  return { images, content, store, blocks: [undefined, undefined] };
}

/** The cache is on the second disk. */
export function cacheStack({ mode = 'writeback' } = {}) {
  const pool = { data: 'cdata', metadata: 'cmeta', chunk_size: 8, cache_mode: mode };
  const images = groupImages(
    {
      lv: volume(segment('cache', 2, { cache_pool: 'cpool', origin: 'corig' })),
      cpool: hidden(segment('cache-pool+METADATA_FORMAT', 1, pool)),
      corig: hidden(linear(2, 'pv0', 0)),
      cmeta: hidden(linear(1, 'pv1', 0)),
      cdata: hidden(linear(1, 'pv1', 1)),
    },
    { physical: TWO },
  );
  const store = extents(images[1], 0).fill(0);
  poke(store, [32, 8, 0o6142003], [40, 4, 2], [192, 8, 1], [232, 4, 8], [236, 4, 8], [240, 4, 4]);
  sealBlock(store, SALTS.cache);
  writeNode(store, 1, true, [[0, 2]]);
  const array = poke(blockOf(store, 2), [4, 4, 509], [8, 4, 4], [12, 4, 8], [16, 8, 2]);
  // The second word lacks the mark of a valid mapping.
  poke(array, [24, 8, (5 << 16) + 1], [32, 8, 3 << 16], [48, 8, (0 << 16) + 3]);
  sealBlock(array, SALTS.array);
  const [origin, data] = [extents(images[0], 0, 2), extents(images[1], 1)];
  const content = patched(origin, { 5: blockOf(data, 0), 0: blockOf(data, 3) });
  return { images, content, origin, store, blocks: [SALTS.cache, SALTS.node, SALTS.array] };
}

export function writecacheStack() {
  const fields = { writecache: 'cvol', origin: 'wcorig', writecache_block_size: BLOCK };
  const images = groupImages({
    lv: volume(segment('writecache', 2, fields)),
    wcorig: hidden(linear(2, 'pv0', 4)),
    cvol: hidden(linear(2, 'pv0', 0)),
  });
  const store = extents(images[0], 0, 2).fill(0, 0, BLOCK);
  poke(store, [0, 4, 0x23489321], [4, 4, 1], [8, 4, BLOCK], [16, 8, 7], [24, 8, 10]);
  // Sector and sequence: block 2 thrice, one that is not committed, a free one, and two more.
  const entries = [16, 4, 16, 9, 16, 6, 24, 10, 32, NEVER, 0, 1, 56, 2];
  poke(store, ...entries.map((value, index) => [64 + 8 * index, 8, value]));
  const content = patched(extents(images[0], 4, 2), {
    2: blockOf(store, 2),
    0: blockOf(store, 6),
    7: blockOf(store, 7),
  });
  return { images, content, store, blocks: [undefined] };
}

/** The legs differ, so that a test can tell which is read. The log is on the second disk. */
export function mirrorStack({ physical = TWO, log = 'mlog' } = {}) {
  const mirrors = ['mimage_0', 0, 'mimage_1', 0];
  const fields = { mirror_count: 2, mirror_log: log || undefined, region_size: 4, mirrors };
  const images = groupImages(
    {
      lv: volume(segment('mirror', 3, fields)),
      mimage_0: hidden(linear(3, 'pv0', 1)),
      mimage_1: hidden(linear(3, 'pv1', 1)),
      mlog: hidden(linear(1, 'pv1', 0)),
    },
    { physical },
  );
  const store = extents(images[1], 0).fill(0);
  poke(store, [0, 4, 0x4d695272], [4, 4, 2], [8, 8, 24], [1024, 4, 0xffffff]);
  const legs = images.map((image) => extents(image, 1, 3));
  return { images, content: legs[0], legs, store, blocks: [undefined] };
}

/** The legs differ here too. `legs` has what is unusual about each. */
export function raidStack({ legs: states = TWO, physical = TWO, type = 'raid1' } = {}) {
  const raids = ['lv_rmeta_0', 'lv_rimage_0', 'lv_rmeta_1', 'lv_rimage_1'];
  const volumes = { lv: volume(segment(type, 2, { device_count: 2, region_size: 8, raids })) };
  for (const [index, { status = ['READ', 'WRITE'] }] of states.entries()) {
    volumes[`lv_rmeta_${index}`] = hidden(linear(1, `pv${index}`, 0));
    volumes[`lv_rimage_${index}`] = volume(linear(2, `pv${index}`, 1), status);
  }
  const images = groupImages(volumes, { physical });
  for (const [index, state] of states.entries()) {
    const { events = 7, failed = 0, recovered = NEVER, synced = NEVER, level = 1 } = state;
    const store = extents(images[index], 0).fill(0);
    if (state.isBlank) continue;
    poke(store, [0, 'DmRd'], [4, 4, 1], [8, 4, 2], [12, 4, index], [16, 8, events]);
    poke(store, [24, 8, failed], [32, 8, recovered], [40, 8, synced], [48, 4, level]);
    poke(store, [60, 4, state.flags ?? 0], [96, 8, state.dataOffset ?? 0]);
  }
  const legs = images.map((image) => extents(image, 1, 2));
  return { images, content: legs[0], legs, store: extents(images[0], 0), blocks: [undefined] };
}

/** RAID 5 with its parity on the last of three legs. `legs` has what is unusual about each. */
export function parityStack({ legs: states = [{}, {}, {}], status, dirty = 0 } = {}) {
  const raids = [0, 1, 2].flatMap((index) => [`lv_rmeta_${index}`, `lv_rimage_${index}`]);
  const fields = { device_count: 3, stripe_size: 8, region_size: 8, raids };
  const volumes = { lv: volume(segment('raid5_n', 4, fields), status) };
  for (const index of states.keys()) {
    volumes[`lv_rmeta_${index}`] = hidden(linear(1, `pv${index}`, 0));
    volumes[`lv_rimage_${index}`] = hidden(linear(2, `pv${index}`, 1));
  }
  const images = groupImages(volumes, { physical: states.map(() => ({})) });
  const [a, b, parity] = images.map((image) => extents(image, 1, 2));
  parity.set(a.map((byte, at) => byte ^ b[at]));
  const rows = Array.from({ length: a.length / 4096 }, (_, row) => 4096 * row);
  const content = Buffer.concat(
    rows.flatMap((at) => [a, b].map((leg) => leg.subarray(at, at + 4096))),
  );
  for (const [index, state] of states.entries()) {
    const { events = 7, recovered = NEVER, synced = NEVER, layout = 5, position = index } = state;
    const store = extents(images[index], 0).fill(0);
    poke(store, [0, 'DmRd'], [4, 4, 1], [8, 4, 3], [12, 4, position], [16, 8, events]);
    poke(store, [32, 8, recovered], [40, 8, synced], [48, 4, 5], [52, 4, layout], [56, 4, 8]);
    poke(
      store.subarray(4096),
      [0, 'bitm'],
      [4, 4, 4],
      [24, 8, events],
      [52, 4, 4096],
      [256, 4, dirty],
    );
    if (state.isStale) extents(images[index], 1, 2).fill('stale');
  }
  return { images, content, store: extents(images[0], 0), blocks: [undefined, undefined] };
}

/** Of two segments, the first has been moved to the second disk. */
export function pvmoveStack() {
  const moving = (extent, moved) =>
    segment('mirror', 2, {
      mirror_count: 2,
      extents_moved: moved,
      mirrors: ['pv0', extent, 'pv1', extent],
    });
  const images = groupImages(
    {
      lv: volume(
        [linear(2, 'pvmove0', 0), linear(1, 'pv0', 20), linear(2, 'pvmove0', 2)],
        ['READ', 'WRITE', 'VISIBLE', 'LOCKED'],
      ),
      pvmove0: hidden([moving(0, 2), moving(8, 1)], 'PVMOVE', 'LOCKED'),
    },
    { physical: TWO },
  );
  const pieces = [extents(images[1], 0, 2), extents(images[0], 20), extents(images[0], 8, 2)];
  return { images, content: Buffer.concat(pieces) };
}

export const STACKS = {
  striped: stripedStack,
  thin: thinStack,
  snapshot: snapshotStack,
  cache: cacheStack,
  writecache: writecacheStack,
  mirror: mirrorStack,
  raid1: raidStack,
  raid5: parityStack,
  pvmove: pvmoveStack,
};
