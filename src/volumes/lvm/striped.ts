import { SECTOR } from '../../units.js';
import { LinearDisk } from '../shared/linear.js';
import type { Area } from '../shared/mapped-disk.js';
import { StripedDisk } from '../shared/striped.js';
import { whole, type Layers, type SegmentType } from './layers.js';
import { areasOf, type AreaEntry, type Segment } from './logical-volume.js';

/** A linear segment is a striped one with one stripe. */
export const striped: SegmentType = (segment, layers) =>
  stripeOver(areasOf(segment.fields, 'stripe'), segment, layers);

export function stripeOver(
  entries: readonly AreaEntry[],
  { fields, size }: Segment,
  layers: Layers,
): Area {
  if (size % (entries.length * layers.extentBytes) !== 0) throw fields.invalid('stripe_count');
  const areaBytes = size / entries.length;
  const areas = entries.map((entry) => layers.area(entry, areaBytes));
  if (areas.length === 1) return areas[0] as Area;
  const chunkBytes = fields.count('stripe_size') * SECTOR;
  if (areaBytes % chunkBytes !== 0) throw fields.invalid('stripe_size');
  return whole(new StripedDisk(layers.name, size, areas, chunkBytes));
}

/** The origin of a sparse volume. */
export const zero: SegmentType = ({ size }, layers) => {
  layers.forbidWriting('it has parts that only read as zeros');
  return whole(new LinearDisk(layers.name, [{ disk: undefined, offset: 0, length: size }]));
};
