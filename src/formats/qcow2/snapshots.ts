import { fileError } from '../../errors.js';
import { storeResizedBitmaps } from './bitmap-resize.js';
import { pointersIn, putPointer } from './entries.js';
import { l1EntriesFor, POINTER_BYTES } from './header.js';
import type { Root } from './metadata-guard.js';
import { switchTables } from './reconcile.js';
import { RefcountLayout } from './refcounts.js';
import { vetSizeChange } from './sizes.js';
import {
  completeRecord,
  encodeSnapshotTable,
  findSnapshot,
  LARGEST_SNAPSHOT_TABLE_BYTES,
  LONGEST_SNAPSHOT_NAME,
  MOST_SNAPSHOTS,
  newRecord,
  type Snapshot,
} from './snapshot-table.js';
import type { Volume } from './volume.js';

/** Stores a copy of an L1 table, with no copied flags, and at least `l1Size` entries. */
function copyL1(volume: Volume, root: Root, l1Size = 0): Root {
  l1Size = Math.max(l1Size, root.l1Size);
  const copy = Buffer.alloc(l1Size * POINTER_BYTES);
  for (const [index, { hostOffset }] of pointersIn(volume.file, root.l1TableOffset, root.l1Size)) {
    putPointer(copy, index * POINTER_BYTES, hostOffset);
  }
  return { l1TableOffset: volume.writer().space.store(copy), l1Size };
}

/** Makes these the image's snapshots, each with its disk size recorded, and `added` after them. */
export function storeSnapshots(volume: Volume, kept: readonly Snapshot[], added?: Buffer): void {
  const records = [...kept.map(completeRecord), ...(added ? [added] : [])];
  const snapshotsOffset = volume.writer().space.store(encodeSnapshotTable(records));
  volume.finish();
  switchTables(volume.subject, { nbSnapshots: records.length, snapshotsOffset });
}

/** Version 3 requires this, and so does a change of the disk's size. */
export function recordSnapshotSizes(volume: Volume): void {
  const { snapshots } = volume.snapshotList;
  if (snapshots.some(({ recordsSize }) => !recordsSize)) storeSnapshots(volume, snapshots);
}

export function createSnapshot(volume: Volume, name: string): void {
  const { file, header } = volume;
  const { snapshots, tableBytes } = volume.snapshotList;
  const nameBytes = Buffer.byteLength(name);
  const refusal = [
    header.hasDataFile &&
      'an image with a data file cannot have internal snapshots. Use "imgmount create --backing".',
    RefcountLayout.of(header).bits === 1 &&
      'its 1-bit refcounts cannot count a shared cluster. Widen them with "imgmount amend -o refcount_bits=16".',
    nameBytes > LONGEST_SNAPSHOT_NAME && "the snapshot's name is too long. Give a shorter one.",
    (snapshots.length >= MOST_SNAPSHOTS ||
      tableBytes + 2 * LONGEST_SNAPSHOT_NAME > LARGEST_SNAPSHOT_TABLE_BYTES) &&
      'its snapshot table is full. Delete a snapshot first.',
  ].find(Boolean);
  if (refusal) throw fileError('unsupported', file, refusal);
  const root = copyL1(volume, header.fields);
  storeSnapshots(volume, snapshots, newRecord(snapshots, name, { ...root, size: volume.size }));
}

export function deleteSnapshot(volume: Volume, nameOrId: string): void {
  const { file, snapshotList } = volume;
  const doomed = findSnapshot(file, snapshotList, nameOrId);
  storeSnapshots(
    volume,
    snapshotList.snapshots.filter((snapshot) => snapshot !== doomed),
  );
}

/** The snapshots must record their sizes by now. */
export function revertToSnapshot(volume: Volume, nameOrId: string): void {
  const { file, header } = volume;
  const snapshot = findSnapshot(file, volume.snapshotList, nameOrId);
  const { size } = snapshot.info;
  if (size !== volume.size) vetSizeChange(volume.subject, size);
  volume.writer(); // Checks the snapshot's table before it is read.
  const root = copyL1(volume, snapshot, l1EntriesFor(header, size));
  const extensions = storeResizedBitmaps(volume, size);
  volume.finish();
  switchTables(volume.subject, { ...root, size }, extensions);
}
