import type { Area } from '../shared/mapped-disk.js';
import { cache } from './cache.js';
import type { Layers, SegmentType } from './layers.js';
import type { Segment } from './logical-volume.js';
import { mirror } from './mirror.js';
import { damaged, quoted, unsupported } from './problems.js';
import { raid0, raid1 } from './raid.js';
import { snapshot } from './snapshot.js';
import { STRIPED_RAIDS } from './striped-raid.js';
import { striped, zero } from './striped.js';
import { thin } from './thin.js';
import { writecache } from './writecache.js';

/** A volume can have any number of these. */
const JOINABLE = new Map<string, SegmentType>(Object.entries({ striped, zero, mirror }));
/** One of these is all of its volume. */
const SINGLE = new Map<string, SegmentType>([
  ...Object.entries({ raid0, raid0_meta: raid0, raid1, snapshot, thin, cache, writecache }),
  ...STRIPED_RAIDS,
]);

const FEATURES = new Map([
  ['vdo', 'VDO, which compresses and deduplicates'],
  ['vdo-pool', 'VDO, which compresses and deduplicates'],
  ['integrity', 'dm-integrity'],
]);

export function mapSegment(segment: Segment, layers: Layers): Area {
  const { type } = segment;
  if (type === 'error') throw damaged('the guest has replaced a lost part of it with errors');
  if (SINGLE.has(type) && layers.volume.segments.length > 1)
    throw damaged(`it has other segments beside one of the type ${type}`);
  const map = JOINABLE.get(type) ?? SINGLE.get(type);
  if (map) return map(segment, layers);
  const feature = FEATURES.get(type) ?? `segments of the type ${quoted(type)}`;
  throw unsupported(`imgmount cannot read it, as it uses ${feature}`);
}
