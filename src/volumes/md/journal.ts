import { crc32c, inverted } from '../../checksums.js';
import { readBytes } from '../../disk/disk.js';
import { big64, padding, struct, u16, u32, u64, u8 } from '../../struct.js';
import { alignDown, formatSize, GiB, KiB, SECTOR } from '../../units.js';
import type { Row } from '../shared/parity-layouts.js';
import type { ParityGeometry } from '../shared/parity.js';
import type { Member } from './member.js';
import { damaged, unsupported } from './problems.js';

/** The write journal of RAID 4, 5 and 6 is a ring of blocks. Each index describes those after it. */
export const JOURNAL_BLOCK = 4 * KiB;
const INDEX = struct('le', {
  magic: u32,
  checksum: u32,
  version: u8,
  zeros: padding(3),
  metaSize: u32,
  sequence: big64,
  position: u64,
});
const MAGIC = 0x6433c509;
/** A flush has its size in bytes, and the sectors of stripes follow. */
const PAYLOAD = struct('le', { type: u16, flags: u16, size: u32 });
/** Data and parity have their size in sectors, and a checksum follows for each block. */
const LOCATION = struct('le', { sector: u64 });
const TYPE = { data: 0, parity: 1, flush: 2 };
const LONGEST_REPLAY = 2 * GiB;

/** From the offset of a block to where its newest bytes lie on the journal's device. */
export type Patches = Map<number, number>;

/** What a replay would change. Nothing is written. */
export interface Replay {
  /** Stripes that were logged with their parity, for each slot, by the offset in its data area. */
  readonly members: readonly Patches[];
  /** Data that has no parity yet, by its offset in the array. */
  readonly array: Patches;
}

type Entry =
  | { readonly type: 'data' | 'parity'; readonly offset: number; readonly blocks: number[] }
  | { readonly type: 'flush'; readonly offset: number };

/** md calls an array with a journal clean at all times, so only the journal can tell. */
export function replayOf(journal: Member, { layout, chunkBytes }: ParityGeometry): Replay {
  const { slots } = journal;
  const dataSlots = slots - layout.parities;
  const rowAt = (stripe: number): Row => layout.row(Math.floor(stripe / chunkBytes), slots);
  const members = Array.from({ length: slots }, (): Patches => new Map());
  const cached = new Map<number, Map<number, { offset: number; block: number }>>();
  for (const entry of entriesOf(journal, layout.parities)) {
    const { offset } = entry;
    if (entry.type === 'data') {
      const chunk = Math.floor(offset / chunkBytes);
      const stripe = Math.floor(chunk / dataSlots) * chunkBytes + (offset % chunkBytes);
      const slot = rowAt(stripe).data[chunk % dataSlots] as number;
      if (!cached.has(stripe)) cached.set(stripe, new Map());
      cached.get(stripe)?.set(slot, { offset, block: entry.blocks[0] as number });
      continue;
    }
    const data = cached.get(offset);
    cached.delete(offset);
    // After a flush, or where the log starts between data and parity, the members have it all.
    if (entry.type === 'flush') for (const patches of members) patches.delete(offset);
    else if (data) {
      const { p, q } = rowAt(offset);
      for (const [slot, { block }] of data) members[slot]?.set(offset, block);
      for (const [index, slot] of (q ? [p, q.member] : [p]).entries())
        members[slot]?.set(offset, entry.blocks[index] as number);
    }
  }
  const waiting = [...cached.values()].flatMap((stripe) => [...stripe.values()]);
  return { members, array: new Map(waiting.map(({ offset, block }) => [offset, block])) };
}

/** From the tail up to the first index that is not the next one, or whose blocks did not arrive. */
function* entriesOf(journal: Member, parities: number): Generator<Entry> {
  const { disk, data, storedUuid, journalTail = 0, volume } = journal;
  const ringBytes = alignDown(data.length, JOURNAL_BLOCK);
  if (ringBytes === 0 || data.offset + ringBytes > disk.size)
    throw damaged(`its journal ${volume.name} is smaller than md has recorded`);
  let position = journalTail < ringBytes && journalTail % JOURNAL_BLOCK === 0 ? journalTail : 0;
  let walked = 0;
  const next = (): { at: number; bytes: Buffer } => {
    if ((walked += JOURNAL_BLOCK) > LONGEST_REPLAY)
      throw unsupported(
        `its journal holds more than the limit of ${formatSize(LONGEST_REPLAY)}`,
        'Start the guest once, so that Linux replays it.',
      );
    const at = data.offset + position;
    position = (position + JOURNAL_BLOCK) % ringBytes;
    return { at, bytes: readBytes(disk, at, JOURNAL_BLOCK) };
  };
  const sumOf = (bytes: Buffer, fieldAt = bytes.length): number =>
    inverted(crc32c(Buffer.concat([storedUuid, bytes]), storedUuid.length + fieldAt));
  const take = (checksum: number): number | undefined => {
    const { at, bytes } = next();
    return sumOf(bytes) === checksum ? at : undefined;
  };

  for (let sequence: bigint | undefined; ;) {
    const { at, bytes } = next();
    const index = INDEX.decode(bytes);
    const isNext =
      index.magic === MAGIC &&
      index.version === 1 &&
      index.checksum === sumOf(bytes, INDEX.offsets.checksum) &&
      index.position * SECTOR === at - data.offset &&
      index.sequence === (sequence ?? index.sequence) &&
      index.metaSize <= JOURNAL_BLOCK;
    const entries = isNext && entriesIn(bytes.subarray(0, index.metaSize), parities, take);
    if (!entries) return;
    if (entries.some(({ offset }) => offset % JOURNAL_BLOCK !== 0 || !Number.isSafeInteger(offset)))
      throw damaged(`its journal ${volume.name} names an invalid sector`);
    yield* entries;
    sequence = index.sequence + 1n;
  }
}

/** `take` gives the place of the ring's next block, if that has the checksum. */
function entriesIn(
  index: Buffer,
  parities: number,
  take: (checksum: number) => number | undefined,
): Entry[] | undefined {
  const entries: Entry[] = [];
  const offsetAt = (at: number): number => LOCATION.decode(index, at).sector * SECTOR;
  for (let at = INDEX.bytes; at + PAYLOAD.bytes <= index.length;) {
    const { type, size } = PAYLOAD.decode(index, at);
    at += PAYLOAD.bytes;
    if (type === TYPE.flush) {
      if (size % LOCATION.bytes !== 0 || at + size > index.length) return undefined;
      for (const end = at + size; at < end; at += LOCATION.bytes)
        entries.push({ type: 'flush', offset: offsetAt(at) });
      continue;
    }
    const count = type === TYPE.data ? 1 : parities;
    const end = at + LOCATION.bytes + count * u32.bytes;
    if (type > TYPE.parity || size * SECTOR !== count * JOURNAL_BLOCK || end > index.length)
      return undefined;
    const [offset, blocks] = [offsetAt(at), [] as number[]];
    for (at += LOCATION.bytes; at < end; at += u32.bytes) {
      const block = take(u32.read(index, at, 'le'));
      if (block === undefined) return undefined;
      blocks.push(block);
    }
    entries.push({ type: type === TYPE.data ? 'data' : 'parity', offset, blocks });
  }
  return entries;
}
