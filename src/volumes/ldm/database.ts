import { readBytes, type Disk } from '../../disk/disk.js';
import { padding, struct, text, u16, u32, u64 } from '../../struct.js';
import { formatSize, MiB } from '../../units.js';
import { collect } from './collect.js';
import { readKernelLog, type KernelLog } from './kernel-log.js';
import { readRegions, type PrivateHeader } from './private-header.js';
import { damaged, isSound, orFailure } from './problems.js';
import { parseRecord, RECORD_HEAD, type DatabaseRecord } from './records.js';

// Each disk has a copy of its whole group's database. Nothing in a copy has a checksum.

const COUNTS = struct('be', { volume: u32, component: u32, extent: u32, disk: u32 });
const VMDB = struct('be', {
  magic: text(4),
  slotCount: u32,
  slotBytes: u32,
  firstSlotOffset: u32,
  status: u16,
  major: u16,
  minor: u16,
  groupName: padding(31),
  groupId: text(64),
  committedSequence: u64,
  pendingSequence: u64,
  committedCounts: padding(COUNTS.bytes + 12),
  pendingCounts: padding(COUNTS.bytes + 12),
});
/** A slot holds a record, or one fragment of a long one. */
const VBLK = struct('be', { magic: text(4), slot: u32, record: u32, index: u16, count: u16 });

const VERSION = '4.10';
/** A transaction adds its new records, commits, and then removes the old ones. */
const STATUS = { clean: 1, changing: 2, committed: 3, aborted: 4 };
const RECORD_STATUS = { active: 0, old: 1, new: 2 };
/** Windows gives the whole private region 1 MiB. */
const LARGEST_DATABASE = 2 * MiB;
const SMALLEST_SLOT = 128;

type OfKind<Kind> = Extract<DatabaseRecord, { kind: Kind }>;

export interface Database {
  /** It grows with every change to the group. */
  readonly sequence: number;
  /** Windows stopped in a transaction. It is read as Windows would finish or undo that. */
  readonly isInTransaction: boolean;
  /** Some of its records are lost. */
  readonly isFlawed: boolean;
  readonly volumes: readonly OfKind<'volume'>[];
  readonly componentsByVolume: ReadonlyMap<number, readonly OfKind<'component'>[]>;
  readonly extentsByComponent: ReadonlyMap<number, readonly OfKind<'extent'>[]>;
  readonly disks: ReadonlyMap<number, OfKind<'disk'>>;
  readonly log: KernelLog;
}

/** Joins the fragments, and leaves out a record that lacks one. */
function storedRecords(slots: Buffer, slotBytes: number): Buffer[] {
  const fragments = [];
  for (let at = 0; at + slotBytes <= slots.length; at += slotBytes) {
    // Nearly all slots are free.
    if (u16.read(slots, at + VBLK.offsets.count, 'be') === 0) continue;
    const head = VBLK.decode(slots, at);
    if (head.magic === 'VBLK')
      fragments.push({ ...head, data: slots.subarray(at + VBLK.bytes, at + slotBytes) });
  }
  return [...collect(fragments, ({ record }) => record).values()]
    .map((parts) => parts.sort((a, b) => a.index - b.index))
    .filter((parts) =>
      parts.every(({ index, count }, at) => index === at && count === parts.length),
    )
    .map((parts) => Buffer.concat(parts.map(({ data }) => data)));
}

/** The readable records that are in force, by rising id. */
function recordsIn(stored: readonly Buffer[], isCommitted: boolean): DatabaseRecord[] {
  const inForce = [RECORD_STATUS.active, isCommitted ? RECORD_STATUS.new : RECORD_STATUS.old];
  const records = stored
    .filter((record) => inForce.includes(RECORD_HEAD.decode(record).status))
    .map((record) => orFailure(() => parseRecord(record)))
    .filter(isSound)
    .filter((record) => record !== undefined);
  // Nothing tells which of two records with one id is meant.
  return [...collect(records, ({ id }) => id).values()]
    .flatMap((namesakes) => (namesakes.length === 1 ? namesakes : []))
    .sort((a, b) => a.id - b.id);
}

function checkedHead(config: Buffer, groupId: string): ReturnType<typeof VMDB.decode> {
  const head = VMDB.decode(config);
  const version = `${head.major}.${head.minor}`;
  if (head.magic !== 'VMDB' || head.slotBytes < SMALLEST_SLOT)
    throw damaged('its header is damaged');
  if (version !== VERSION) throw damaged(`it has the unknown version ${version}`);
  if (head.groupId.toLowerCase() !== groupId) throw damaged('it is that of another group');
  if (!Object.values(STATUS).includes(head.status))
    throw damaged(`Windows has marked it as not in use (status ${head.status})`);
  // A sequence that damage has raised would win over every sound copy.
  const ahead = head.pendingSequence - head.committedSequence;
  if (!Number.isSafeInteger(head.pendingSequence) || ahead < 0)
    throw damaged('its sequence numbers do not fit together');
  return head;
}

export function readDatabase(disk: Disk, header: PrivateHeader): Database {
  const regions = readRegions(disk, header);
  if (regions.config.size > LARGEST_DATABASE)
    throw damaged(`it is larger than the limit of ${formatSize(LARGEST_DATABASE)}`);
  const config = readBytes(disk, regions.config.offset, regions.config.size);
  const head = checkedHead(config, header.groupId);
  const isCommitted = head.status === STATUS.committed;
  const slots = config.subarray(head.firstSlotOffset, head.slotCount * head.slotBytes);
  const records = recordsIn(storedRecords(slots, head.slotBytes), isCommitted);
  const all = <Kind>(wanted: Kind): OfKind<Kind>[] =>
    records.filter((record): record is OfKind<Kind> => record.kind === wanted);
  const counts = COUNTS.decode(
    config,
    VMDB.offsets[isCommitted ? 'pendingCounts' : 'committedCounts'],
  );
  return {
    sequence: isCommitted ? head.pendingSequence : head.committedSequence,
    isInTransaction: head.status !== STATUS.clean,
    isFlawed: Object.entries(counts).some(([kind, count]) => all(kind).length !== count),
    volumes: all('volume' as const),
    componentsByVolume: collect(all('component' as const), ({ volumeId }) => volumeId),
    extentsByComponent: collect(all('extent' as const), ({ componentId }) => componentId),
    disks: new Map(all('disk' as const).map((record) => [record.id, record])),
    log: readKernelLog(disk, regions.log),
  };
}
