import { readBytes } from '../../disk/disk.js';
import { struct, u32, u64 } from '../../struct.js';
import { SECTOR } from '../../units.js';
import type { Area } from '../shared/mapped-disk.js';
import type { Layers, SegmentType } from './layers.js';
import { checkLegCount, mirrorOf, outOfDate } from './legs.js';
import { areasOf, type AreaEntry, type Segment } from './logical-volume.js';
import { attempt } from './problems.js';

/** A bit follows for each region, from the least significant on. It is set where the legs agree. */
const LOG_HEADER = struct('le', { magic: u32, version: u32, regions: u64 });
const LOG_MAGIC = 0x4d695272;
const LOG_BITS_OFFSET = 2 * SECTOR;

/** The kernel copies from the first leg, so another is good only if the log says that it is. */
export const mirror: SegmentType = (segment, layers) => {
  const entries = areasOf(segment.fields, 'mirror');
  if (layers.volume.flags.has('PVMOVE')) return moving(entries, segment, layers);
  checkLegCount(entries.length);
  layers.forbidWriting('it is mirrored, and a power cut could leave its legs different');
  const isInSync = attempt(() => isLogClean(segment, layers)) === true;
  const legs = entries.map((entry, index) =>
    attempt(() => {
      const area = layers.area(entry, segment.size);
      if (layers.wasAway(entry.name)) throw outOfDate(entry.name, 'was away while the guest ran');
      if (index > 0 && !isInSync) throw outOfDate(entry.name, 'is not known to be in sync');
      return area;
    }),
  );
  return mirrorOf(legs, segment.size, layers);
};

/** `pvmove` keeps the source up to date until it has recorded that all of a segment is copied. */
function moving(
  [source, target]: [AreaEntry, ...AreaEntry[]],
  segment: Segment,
  layers: Layers,
): Area {
  layers.forbidWriting('a pvmove of it is unfinished');
  const isMoved = segment.fields.count('extents_moved', 0) * layers.extentBytes === segment.size;
  return layers.area(isMoved && target ? target : source, segment.size);
}

function isLogClean({ fields, size }: Segment, layers: Layers): boolean {
  if (!fields.has('mirror_log') || layers.volume.segments.length > 1) return false;
  const name = fields.text('mirror_log');
  const regions = Math.ceil(size / (fields.count('region_size') * SECTOR));
  const bitmapBytes = Math.ceil(regions / 8);
  const log = layers.open(name, LOG_BITS_OFFSET + bitmapBytes);
  const header = LOG_HEADER.decode(readBytes(log, 0, LOG_HEADER.bytes));
  const isValid = header.magic === LOG_MAGIC && (header.version === 1 || header.version === 2);
  if (!isValid || header.regions < regions || layers.wasAway(name)) return false;
  layers.entries.spend(bitmapBytes);
  return readBytes(log, LOG_BITS_OFFSET, bitmapBytes).every((bits, index) => {
    const wanted = 2 ** Math.min(regions - 8 * index, 8) - 1;
    return (bits & wanted) === wanted;
  });
}
