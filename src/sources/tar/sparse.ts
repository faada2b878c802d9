import { HostFile } from '../../host/host-file.js';
import { alignUp } from '../../units.js';
import { damaged, type Member } from '../archive.js';
import { SparseIo, SparseMap } from '../sparse-io.js';
import type { Piece } from '../spliced-io.js';
import { RECORD_BYTES, SPARSE_HEADER, SPARSE_RANGE, SPARSE_RECORD } from './header.js';
import { decimal, NEWLINE } from './pax.js';
import { ReadAhead } from './read-ahead.js';

/** GNU tar's four ways of storing a file without its holes. */

/** Of all members together. Each takes 16 bytes of memory. */
const MOST_RANGES = 2 ** 22;
const LONGEST_NUMBER = 20;

export const SPARSE_KEY_PREFIX = 'GNU.sparse.';
const SINGLE_KEYS = ['major', 'minor', 'name', 'numblocks', 'realsize', 'size'];

/** What the sparse members of one archive share. */
export class SparseMembers {
  private ranges = 0;

  constructor(readonly archive: HostFile) {}

  countRange(): void {
    if (++this.ranges > MOST_RANGES)
      throw damaged(this.archive, `its sparse files have more than ${MOST_RANGES} ranges`);
  }
}

/** A map as it is stated, offsets and lengths in turn. */
class StatedRanges {
  readonly map = new SparseMap();
  count = 0;
  isSound = true;
  pendingOffset: number | undefined;
  private end = 0;

  constructor(private readonly all: SparseMembers) {}

  take(value: number): void {
    const offset = this.pendingOffset;
    this.pendingOffset = offset === undefined ? value : undefined;
    if (offset === undefined) return;
    this.all.countRange();
    this.count++;
    this.isSound &&= offset >= this.end && Number.isSafeInteger(offset + value);
    if (!this.isSound) return;
    this.end = offset + value;
    this.map.add(offset, value);
  }

  fit(size: number, storedBytes: number): boolean {
    const isWhole = this.isSound && this.pendingOffset === undefined;
    return isWhole && this.end <= size && this.map.storedBytes === storedBytes;
  }
}

interface Layout {
  readonly ranges: StatedRanges;
  /** What the map takes of the member's own data. */
  readonly mapBytes: number;
}

/** Gathers one member's map. A fault in it is kept until the member is opened, and hides no other. */
export class SparseMember {
  private readonly ranges: StatedRanges;
  private readonly stated = new Map<string, string>();
  private oldRealSize: number | undefined;

  constructor(private readonly all: SparseMembers) {
    this.ranges = new StatedRanges(all);
  }

  /** Its real name, where the header has one that is made up. */
  get name(): string | undefined {
    return this.stated.get('name');
  }

  /** The old GNU form. */
  takeRecords(header: Buffer, nextRecord: () => Buffer): void {
    this.oldRealSize = SPARSE_HEADER.decode(header).realSize;
    let record = header;
    for (let { ranges: at, continues } = SPARSE_HEADER.offsets; ;) {
      for (; at < continues && record[at] !== 0; at += SPARSE_RANGE.bytes) {
        const { offset, length } = SPARSE_RANGE.decode(record, at);
        this.ranges.take(offset);
        this.ranges.take(length);
      }
      if (record[continues] === 0) return;
      // Only a full record is followed by another. This also bounds their number.
      if (at < continues) throw damaged(this.all.archive, 'the map of a sparse file is damaged');
      record = nextRecord();
      ({ ranges: at, continues } = SPARSE_RECORD.offsets);
    }
  }

  /** A pax record, without the prefix of its key. */
  takePaxRecord(key: string, value: string): void {
    const { ranges } = this;
    if (key === 'offset' || key === 'numbytes') {
      // Version 0.0 repeats these two.
      ranges.isSound &&= (key === 'offset') === (ranges.pendingOffset === undefined);
      ranges.take(decimal(value));
    } else if (key === 'map') {
      // Version 0.1.
      for (const [number] of value.matchAll(/[^,]+/g)) ranges.take(decimal(number));
    } else if (SINGLE_KEYS.includes(key)) this.stated.set(key, value);
  }

  memberOf(name: string, stored: Piece): Member {
    const { stated } = this;
    const { archive } = this.all;
    const version = `${stated.get('major') ?? 0}.${stated.get('minor') ?? 0}`;
    if (!['0.0', '0.1', '1.0'].includes(version))
      return { ...stored, encoding: "in an unknown version of tar's sparse form" };
    const size = this.oldRealSize ?? decimal(stated.get('realsize') ?? stated.get('size'));
    let layout = version === '1.0' ? undefined : { ranges: this.ranges, mapBytes: 0 };
    return {
      hostOffset: stored.hostOffset,
      length: Number.isSafeInteger(size) ? size : 0,
      open: ({ path }) => {
        const { ranges, mapBytes } = (layout ??= this.readLeadingMap(stored));
        if (
          !Number.isSafeInteger(size) ||
          !ranges.fit(size, stored.length - mapBytes) ||
          (stated.has('numblocks') && decimal(stated.get('numblocks')) !== ranges.count)
        )
          throw damaged(archive, `the map of the sparse file ${name} is damaged`);
        const dataOffset = stored.hostOffset + mapBytes;
        const data: Pick<HostFile, 'read'> = {
          read: (buffer, start, length, at) => archive.read(buffer, start, length, dataOffset + at),
        };
        const io = new SparseIo(data, ranges.map, size);
        return new HostFile(path, io, { writable: false, regular: true });
      },
    };
  }

  /** Version 1.0 has lines of numbers before the data, the count of ranges first. */
  private readLeadingMap({ hostOffset, length }: Piece): Layout {
    const reader = new ReadAhead(this.all.archive);
    let at = 0;
    const nextNumber = (): number => {
      const line = reader.bytesAt(hostOffset + at, Math.min(LONGEST_NUMBER + 1, length - at));
      const end = line.indexOf(NEWLINE);
      at += end + 1;
      return end < 0 ? NaN : decimal(line.toString('latin1', 0, end));
    };
    const ranges = new StatedRanges(this.all);
    const count = nextNumber();
    ranges.isSound = !Number.isNaN(count);
    while (ranges.isSound && ranges.count < count) ranges.take(nextNumber());
    return { ranges, mapBytes: alignUp(at, RECORD_BYTES) };
  }
}
