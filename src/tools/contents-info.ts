import type { Contents } from '../volumes/contents.js';
import type { ImageInfo, PartitionInfo } from './info-report.js';

export type ContentsInfo = Pick<
  ImageInfo,
  'partition-table' | 'sector-size' | 'partitions' | 'filesystem' | 'label'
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
  };
}

export function partitionInfo({
  filesystem,
  ...partition
}: Contents['partitions'][number]): PartitionInfo {
  return { ...partition, filesystem: filesystem?.type, label: filesystem?.label };
}
