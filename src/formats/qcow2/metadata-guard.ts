import { HostLayout, type Regions } from '../../disk/host-layout.js';
import type { HostFile } from '../../host/host-file.js';
import { pointersIn } from './entries.js';
import { LARGEST_REFCOUNT_TABLE_BYTES, POINTER_BYTES, type Fields, type Header } from './header.js';

/** The active disk, or a snapshot. */
export type Root = Pick<Fields, 'l1TableOffset' | 'l1Size'>;

/** The metadata that is known without a walk. A reader refuses what lies on it. */
export class MetadataGuard {
  readonly layout: HostLayout;
  private readonly l2Tables: Regions;

  constructor(file: HostFile, header: Header, root: Root, snapshotTableBytes: number) {
    const { clusterBytes, fields } = header;
    const layout = (this.layout = new HostLayout(file));
    const targetsOf = (tableOffset: number, count: number): number[] =>
      Array.from(pointersIn(file, tableOffset, count), ([, { hostOffset }]) => hostOffset).filter(
        (hostOffset) => hostOffset > 0 && hostOffset % clusterBytes === 0,
      );
    layout.add('the header', clusterBytes, [0]);
    const { luksArea } = header;
    if (luksArea) layout.add('the LUKS header', luksArea.length, [luksArea.offset]);
    layout.add('the L1 table', root.l1Size * POINTER_BYTES, [root.l1TableOffset]);
    layout.add('the snapshot table', snapshotTableBytes, [fields.snapshotsOffset]);
    if (hasRefcountTable(file, header)) {
      const bytes = fields.refcountTableClusters * clusterBytes;
      layout.add('the refcount table', bytes, [fields.refcountTableOffset]);
      const blocks = targetsOf(fields.refcountTableOffset, bytes / POINTER_BYTES);
      layout.add('a refcount block', clusterBytes, blocks);
    }
    const l2Offsets = targetsOf(root.l1TableOffset, l1EntriesInFile(file, root));
    this.l2Tables = layout.add('an L2 table', clusterBytes, l2Offsets);
  }

  /** The name of what an L2 table overlaps. Only one that is not `copied` may be used twice. */
  underTable(hostOffset: number, copied: boolean): string | undefined {
    const { layout, l2Tables } = this;
    if (copied && l2Tables.collides(hostOffset)) return 'another one';
    return layout.overlap(hostOffset, l2Tables.bytes, l2Tables);
  }
}

/** Fewer than `l1Size` only in a file that is cut off. */
export function l1EntriesInFile(file: HostFile, { l1TableOffset, l1Size }: Root): number {
  return Math.min(l1Size, Math.max(Math.floor((file.size - l1TableOffset) / POINTER_BYTES), 0));
}

/** Whether the header's refcount table is aligned, of a possible size, and inside the file. */
export function hasRefcountTable(file: HostFile, { fields, clusterBytes }: Header): boolean {
  const bytes = fields.refcountTableClusters * clusterBytes;
  const hostOffset = fields.refcountTableOffset;
  const isPlaced = hostOffset > 0 && hostOffset % clusterBytes === 0;
  return (
    isPlaced &&
    bytes > 0 &&
    bytes <= LARGEST_REFCOUNT_TABLE_BYTES &&
    hostOffset + bytes <= file.size
  );
}
