import type { Contents } from '../volumes/contents.js';
import type { ImageInfo, PartitionInfo } from './info-report.js';

export type ContentsInfo = Pick<
  ImageInfo,
  'partition-table' | 'sector-size' | 'partitions' | 'filesystem' | 'label' | 'uuid'
>;

export function contentsInfo({
  kind,
  sectorBytes,
  partitions,
  filesystem,
}: Contents): ContentsInfo {
  return {
    'partition-table': kind,
    'sector-size': sectorBytes,
    partitions: partitions.map(partitionInfo),
    filesystem: filesystem?.type,
    label: filesystem?.label,
    uuid: filesystem?.uuid,
  };
}

export function partitionInfo({
  filesystem,
  partUuid,
  ...partition
}: Contents['partitions'][number]): PartitionInfo {
  return {
    ...partition,
    partuuid: partUuid,
    filesystem: filesystem?.type,
    label: filesystem?.label,
    uuid: filesystem?.uuid,
  };
}
