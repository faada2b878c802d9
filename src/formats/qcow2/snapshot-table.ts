import { corrupt, fileError, hasCode, type ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { struct, u16, u32, u64 } from '../../struct.js';
import { alignUp, MiB } from '../../units.js';
import type { SnapshotInfo } from '../contract/description.js';
import { POINTER_BYTES, type Header } from './header.js';

/** Extra data, the id and the name follow, in that order. */
export const SNAPSHOT = struct('be', {
  l1TableOffset: u64,
  l1Size: u32,
  idBytes: u16,
  nameBytes: u16,
  dateSeconds: u32,
  dateNanoseconds: u32,
  vmClockNanoseconds: u64,
  vmStateBytes: u32,
  extraBytes: u32,
});
/** Version 3 requires these; more may follow. */
const EXTRA = struct('be', { vmStateBytes: u64, diskSize: u64 });

// QEMU's limits.
export const MOST_SNAPSHOTS = 65_536;
export const LARGEST_SNAPSHOT_TABLE_BYTES = 64 * MiB;
const MOST_EXTRA_BYTES = 1024;
export const LONGEST_SNAPSHOT_NAME = 2 ** 16 - 1;

export interface Snapshot {
  readonly info: SnapshotInfo;
  readonly l1TableOffset: number;
  readonly l1Size: number;
  /** Without it, the snapshot has the size of the disk. */
  readonly recordsSize: boolean;
  readonly recordOffset: number;
  /** As stored, less the padding. */
  readonly record: Buffer;
}

export interface SnapshotList {
  readonly snapshots: readonly Snapshot[];
  readonly tableBytes: number;
  /** Why the table cannot be read. It then lists nothing. */
  readonly damage?: ImgmountError;
}

export function readSnapshots(file: HostFile, header: Header): SnapshotList {
  const { nbSnapshots, snapshotsOffset } = header.fields;
  const snapshots: Snapshot[] = [];
  let end = snapshotsOffset;
  try {
    if (nbSnapshots > MOST_SNAPSHOTS) throw corrupt(file, `it claims ${nbSnapshots} snapshots`);
    if (nbSnapshots > 0 && (snapshotsOffset === 0 || snapshotsOffset % header.clusterBytes !== 0)) {
      throw corrupt(file, `its snapshot table is at byte ${snapshotsOffset}`);
    }
    while (snapshots.length < nbSnapshots) {
      const snapshot = readSnapshot(file, header, alignUp(end, POINTER_BYTES));
      snapshots.push(snapshot);
      end = snapshot.recordOffset + snapshot.record.length;
      if (end - snapshotsOffset > LARGEST_SNAPSHOT_TABLE_BYTES) {
        throw corrupt(file, 'its snapshot table is larger than 64 MiB');
      }
    }
  } catch (error) {
    if (!hasCode(error, 'corrupt', 'truncated')) throw error;
    return { snapshots: [], tableBytes: 0, damage: error };
  }
  return { snapshots, tableBytes: end - snapshotsOffset };
}

function readSnapshot(file: HostFile, header: Header, recordOffset: number): Snapshot {
  const what = 'its snapshot table';
  const fields = SNAPSHOT.readFrom(file, recordOffset, what);
  const { extraBytes, idBytes, nameBytes } = fields;
  if (extraBytes > MOST_EXTRA_BYTES || idBytes === 0) {
    throw corrupt(file, `${what} has no valid entry at byte ${recordOffset}`);
  }
  const idStart = SNAPSHOT.bytes + extraBytes;
  const record = file.readBytes(recordOffset, idStart + idBytes + nameBytes, what);
  const extra = EXTRA.decode(Buffer.concat([record.subarray(SNAPSHOT.bytes)], EXTRA.bytes));
  const recordsSize = extraBytes >= EXTRA.bytes;
  const info = {
    id: record.toString('utf8', idStart, idStart + idBytes),
    name: record.toString('utf8', idStart + idBytes),
    size: recordsSize ? extra.diskSize : header.fields.size,
    dateSeconds: fields.dateSeconds,
    dateNanoseconds: fields.dateNanoseconds,
    vmClockNanoseconds: fields.vmClockNanoseconds,
    vmStateBytes: (extraBytes >= EXTRA.offsets.diskSize ? extra : fields).vmStateBytes,
  };
  if (!Number.isSafeInteger(info.size) || !Number.isSafeInteger(info.vmStateBytes)) {
    throw corrupt(file, `its snapshot "${info.name}" claims an impossible size`);
  }
  const { l1TableOffset, l1Size } = fields;
  return { info, l1TableOffset, l1Size, recordsSize, recordOffset, record };
}

/** A name wins over an id, since a user sees and gives names. */
export function findSnapshot(file: HostFile, list: SnapshotList, nameOrId: string): Snapshot {
  if (list.damage) throw list.damage;
  const found =
    list.snapshots.find(({ info }) => info.name === nameOrId) ??
    list.snapshots.find(({ info }) => info.id === nameOrId);
  if (found) return found;
  throw fileError(
    'not-found',
    file,
    `it has no snapshot "${nameOrId}". See "imgmount snapshot list".`,
  );
}

/** The stored record, with the disk size that it implied if it had none. */
export function completeRecord({ record, recordsSize, info }: Snapshot): Buffer {
  if (recordsSize) return record;
  const completed = Buffer.concat([
    record.subarray(0, SNAPSHOT.bytes),
    EXTRA.encode({ vmStateBytes: info.vmStateBytes, diskSize: info.size }),
    record.subarray(SNAPSHOT.bytes + SNAPSHOT.decode(record).extraBytes),
  ]);
  return SNAPSHOT.patch(completed, { extraBytes: EXTRA.bytes });
}

export function newRecord(
  others: readonly Snapshot[],
  name: string,
  disk: { l1TableOffset: number; l1Size: number; size: number },
): Buffer {
  const lastId = others.reduce((last, { info }) => {
    const number = /^\d+$/.test(info.id) ? BigInt(info.id) : 0n;
    return number > last ? number : last;
  }, 0n);
  const [idText, nameText] = [Buffer.from(`${lastId + 1n}`), Buffer.from(name)];
  const now = Date.now();
  const start = SNAPSHOT.encode({
    l1TableOffset: disk.l1TableOffset,
    l1Size: disk.l1Size,
    idBytes: idText.length,
    nameBytes: nameText.length,
    dateSeconds: Math.floor(now / 1000),
    dateNanoseconds: (now % 1000) * 1e6,
    extraBytes: EXTRA.bytes,
  });
  return Buffer.concat([start, EXTRA.encode({ diskSize: disk.size }), idText, nameText]);
}

export function encodeSnapshotTable(records: readonly Buffer[]): Buffer {
  return Buffer.concat(
    records.map((record) => Buffer.concat([record], alignUp(record.length, POINTER_BYTES))),
  );
}
