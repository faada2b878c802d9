import { adviceOf } from '../../errors.js';
import { ReadOnlyDisk } from '../shared/read-only.js';
import type { NewVolume, VolumeContext } from '../volume.js';
import { hasOwnType } from './dynamic-disk.js';
import type { Entry, Group } from './group.js';
import { extentsOf } from './layout.js';
import { mappingOf } from './mapping.js';
import { holdsData, type Member } from './members.js';
import { pieceOf, type Piece } from './placement.js';
import { overlap } from './private-header.js';
import { isSound, orFailure } from './problems.js';

export interface Made {
  readonly volume: NewVolume;
  /** The partition that shows the same bytes, if the volume is simple and may be written. */
  readonly twin?: Member;
}

/** `members` are the partitions of the group's disks. The volume has a disk or a problem. */
export function volumeFor(
  { name: ownName, size, layout }: Entry,
  group: Group,
  members: readonly [Member, ...Member[]],
  context: VolumeContext,
): Made {
  const name = `ldm-${ownName}`;
  const extents = isSound(layout) ? extentsOf(layout) : [];
  const pieces = extents.flatMap((extent) => pieceOf(extent, group) ?? []);
  const holdersOf = (piece: Piece): Member[] =>
    members.filter(({ disk, partition }) => disk === piece.disk && overlap(partition, piece));
  // An MBR has room for only four partitions, so an extent need not lie in any.
  const holders = pieces.flatMap((piece) => {
    const found = holdersOf(piece).map(({ volume }) => volume);
    return found.length > 0 ? found : [piece.disk.whole];
  });
  const listed = {
    ...{ name, alias: `${group.name}/${ownName}`, type: 'ldm', size },
    // One that lies only on missing disks stands under the disk that tells of it.
    members: holders.length > 0 ? [...new Set(holders)] : [members[0].whole],
  };
  const mapping = isSound(layout)
    ? orFailure(() => mappingOf({ name, layout, group, context }))
    : layout;
  if (!isSound(mapping))
    return { volume: { ...listed, disk: undefined, problem: adviceOf(mapping) } };

  const readOnlyReason =
    mapping.readOnlyReason ??
    pieces.map((piece) => intruderOn(piece, holdersOf(piece))).find(Boolean) ??
    (group.isInTransaction ? 'Windows stopped while it was changing the dynamic disks' : undefined);
  if (readOnlyReason) {
    const disk = new ReadOnlyDisk(mapping.disk, name, readOnlyReason);
    return { volume: { ...listed, disk, readOnlyReason } };
  }
  const [only, another] = pieces;
  const twin =
    only && !another
      ? holdersOf(only).find(({ partition }) => partition.offset === only.offset)
      : undefined;
  return { volume: { ...listed, disk: mapping.disk }, twin };
}

/** Says so if the partition table gives some of a piece's bytes to something else. */
function intruderOn(piece: Piece, holders: readonly Member[]): string | undefined {
  const { name, table } = piece.disk.whole;
  const own = holders
    .filter(holdsData)
    .map(({ partition }) => partition)
    .filter((one) => hasOwnType(one) || (one.offset === piece.offset && one.size <= piece.size))
    .map(({ number }) => number);
  const other = table.partitions.find((one) => overlap(one, piece) && !own.includes(one.number));
  return other && `partition ${other.number} of ${name} lies on some of its bytes`;
}
