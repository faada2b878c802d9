import { Slice } from '../disk/slice.js';
import type { NewVolume, OpenVolume, VolumeContext, VolumeKind } from './volume.js';

export interface Partition {
  /** As Linux numbers it. */
  readonly number: number;
  readonly offset: number;
  readonly size: number;
  /** An MBR type byte in hex, or a GPT type GUID. */
  readonly type: string;
  readonly name?: string;
}

export interface PartitionTable {
  readonly kind: 'mbr' | 'gpt';
  readonly sectorBytes: number;
  readonly partitions: readonly Partition[];
}

/** The kind for one sort of partition table, which `read` finds on a volume. */
export function partitionKind(
  read: (volume: OpenVolume, context: VolumeContext) => PartitionTable | undefined,
): VolumeKind<NewVolume[]> {
  return {
    name: 'partition table',
    recognise(volume, context) {
      const table = read(volume, context);
      if (!table) return undefined;
      const { kind, sectorBytes, partitions } = table;
      volume.table = { kind, sectorBytes };
      return partitions
        .flatMap((partition) => fitTo(volume.size, partition, context) ?? [])
        .map((partition) => volumeFor(volume, partition, sectorBytes));
    },
    assemble: (tables) => ({ volumes: tables.flat() }),
  };
}

function volumeFor(whole: OpenVolume, partition: Partition, sectorBytes: number): NewVolume {
  const { number, offset, size } = partition;
  const name = whole.name === 'disk' ? `part${number}` : `${whole.name}-part${number}`;
  const disk = new Slice(whole.disk, `${name}.raw`, offset, size, sectorBytes);
  return { name, type: 'part', members: [whole], size, disk, partition };
}

function fitTo(
  diskSize: number,
  partition: Partition,
  context: VolumeContext,
): Partition | undefined {
  const { number, offset, size } = partition;
  if (size > 0 && offset + size <= diskSize) return partition;
  const usable = size > 0 && offset < diskSize;
  context.warn(
    `partition ${number} ${usable ? 'ends past the end of the disk, and is cut there' : 'lies outside the disk, and is left out'}`,
  );
  return usable ? { ...partition, size: diskSize - offset } : undefined;
}

/** The numbers of the partitions that a range touches. */
export function partitionsTouching(
  partitions: readonly Partition[],
  offset: number,
  length: number,
): number[] {
  return partitions
    .filter(
      (partition) =>
        partition.offset < offset + length && partition.offset + partition.size > offset,
    )
    .map(({ number }) => number);
}
