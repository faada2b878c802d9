import { readBytes, type Disk } from '../../disk/disk.js';
import { big64, bytes, padding, struct, u32 } from '../../struct.js';
import { isPowerOfTwo, SECTOR } from '../../units.js';
import { attempt } from './problems.js';

/** A bit follows for each region, from the least significant on. */
const HEADER = struct('le', {
  magic: u32,
  version: u32,
  uuid: bytes(16),
  events: big64,
  eventsClearedAndSyncSize: padding(16),
  state: u32,
  regionBytes: u32,
  rest: padding(200),
});
const MAGIC = 0x6d746962;
/** Version 3 has its bits in the order of the machine that wrote it, and 5 is for clusters. */
const VERSION = 4;
const MOST_REGIONS = 2 ** 25;

/** What a bitmap must say to belong to an array as it is now. */
export interface BitmapOwner {
  readonly uuid?: Buffer;
  readonly events: bigint;
  readonly coveredBytes: number;
}

/** One member's copy of md's bitmap. Where a bit is clear, no write was under way. */
export class WriteIntentBitmap {
  /** With its header. */
  readonly length: number;

  private constructor(
    private readonly disk: Disk,
    readonly offset: number,
    readonly regionBytes: number,
    regions: number,
  ) {
    this.length = HEADER.bytes + Math.ceil(regions / 8);
  }

  /** Undefined if it is damaged, out of date, too large, or of another version. */
  static at(disk: Disk, offset: number, owner: BitmapOwner): WriteIntentBitmap | undefined {
    const header = attempt(() => HEADER.decode(readBytes(disk, offset, HEADER.bytes)));
    if (header instanceof Error) return undefined;
    const { magic, version, uuid, events, state, regionBytes } = header;
    if (magic !== MAGIC || version !== VERSION || !uuid.equals(owner.uuid ?? uuid))
      return undefined;
    if (state !== 0 || events < owner.events) return undefined;
    const regions = Math.ceil(owner.coveredBytes / regionBytes);
    if (regionBytes < SECTOR || !isPowerOfTwo(regionBytes) || regions > MOST_REGIONS)
      return undefined;
    const bitmap = new WriteIntentBitmap(disk, offset, regionBytes, regions);
    return offset + bitmap.length <= disk.size ? bitmap : undefined;
  }

  /** Whether any bit of a range is set. */
  touches(offset: number, length: number): boolean {
    const { at, masks } = this.bitsOf(offset, length);
    return readBytes(this.disk, at, masks.length).some(
      (bits, index) => bits & (masks[index] as number),
    );
  }

  set(offset: number, length: number): void {
    const { at, masks } = this.bitsOf(offset, length);
    const bits = readBytes(this.disk, at, masks.length);
    for (const [index, mask] of masks.entries()) bits[index] = (bits[index] as number) | mask;
    this.disk.write(bits, 0, bits.length, at, true);
  }

  /** md ignores a bitmap that has fewer events than the superblocks. */
  setEvents(events: bigint): void {
    const at = HEADER.offsets.events;
    this.disk.write(HEADER.encode({ events }), at, big64.bytes, this.offset + at, true);
  }

  private bitsOf(offset: number, length: number): { at: number; masks: Uint8Array } {
    const first = Math.floor(offset / this.regionBytes);
    const last = Math.floor((offset + length - 1) / this.regionBytes);
    const masks = new Uint8Array((last >> 3) - (first >> 3) + 1).fill(0xff);
    masks[masks.length - 1] = 0xff >> (7 - (last % 8));
    masks[0] = (masks[0] as number) & (0xff << (first % 8));
    return { at: this.offset + HEADER.bytes + (first >> 3), masks };
  }
}
