import { EncryptedDisk, noHoles } from '../../crypto/encrypted-disk.js';
import type { SectorCipher } from '../../crypto/sector-cipher.js';
import { DiskFilter, type Disk, type ZeroMode } from '../../disk/disk.js';
import type { GuestRange } from '../../disk/ranges.js';
import { firstIndex } from '../../disk/sorted.js';
import { fileError } from '../../errors.js';
import { isAllZeros } from '../../zeros.js';
import { MappedDisk, type Place } from '../shared/mapped-disk.js';
import type { Storage } from './coverage.js';
import type { Layout } from './layout.js';

/** Stands for bytes that may or may not be encrypted. */
class UnknownDisk extends DiskFilter {
  constructor(
    inner: Disk,
    private readonly name: string,
  ) {
    super(inner);
  }

  override read(_buffer: Buffer, _start: number, _length: number, offset: number): void {
    throw fileError(
      'corrupt',
      this.name,
      `BitLocker's metadata does not tell whether the bytes at offset ${offset} are encrypted.`,
      'Open a copy of it in Windows.',
    );
  }
}

/**
 * What a BitLocker volume holds. BitLocker's own ranges read as zeros, and nothing else can be
 * written to them. The member's first sectors are not reached at all. Only a layout without a
 * `readOnlyReason` is fit for writing.
 */
export class UnlockedDisk extends MappedDisk {
  private readonly disks: Record<Storage, Disk>;

  /** `cipher` is needed only if the layout has ciphertext. */
  constructor(
    member: Disk,
    name: string,
    private readonly layout: Layout,
    cipher: SectorCipher | undefined,
  ) {
    super(name, layout.size, [member], layout.sectorBytes);
    const unknown = new UnknownDisk(member, name);
    const encrypted = cipher ? new EncryptedDisk(member, name, cipher) : unknown;
    this.disks = { encrypted, plain: member, unknown };
  }

  protected map(guestOffset: number, length: number): Place {
    const { moved } = this.layout;
    if (guestOffset < moved.length)
      return this.stored(moved.offset + guestOffset, Math.min(length, moved.length - guestOffset));
    const range = this.reservedFrom(guestOffset);
    const gap = (range?.offset ?? Infinity) - guestOffset;
    if (!range || gap > 0) return this.stored(guestOffset, Math.min(length, gap));
    return this.place(undefined, 0, Math.min(length, gap + range.length));
  }

  /** Zeros are what a reserved range holds already, so a copy of the volume can be written back. */
  override write(
    buffer: Buffer,
    start: number,
    length: number,
    guestOffset: number,
    hold?: boolean,
  ): void {
    this.checkChange(guestOffset, length);
    // A write that is refused changes nothing.
    const places: (Place & { readonly from: number })[] = [];
    for (let done = 0; done < length;) {
      const place = { ...this.map(guestOffset + done, length - done), from: start + done };
      if (!place.disk && !isAllZeros(buffer, place.from, place.length))
        throw fileError(
          'read-only',
          this.name,
          `BitLocker keeps its own data at offset ${guestOffset + done}, which cannot be written.`,
          'Do not make a new filesystem here, nor move the files in "System Volume Information".',
        );
      places.push(place);
      done += place.length;
    }
    for (const { disk, from, length: count, offset } of places)
      disk?.write(buffer, from, count, offset, hold);
  }

  override zero(guestOffset: number, length: number, mode: ZeroMode): void {
    this.checkChange(guestOffset, length);
    if (mode !== 'keep') throw noHoles(this.name);
    super.zero(guestOffset, length, mode);
  }

  private stored(offset: number, length: number): Place {
    const { storage, end } = this.layout.coverage.at(offset);
    return this.place(this.disks[storage], offset, Math.min(length, end - offset));
  }

  /** The first reserved range that ends after `guestOffset`. */
  private reservedFrom(guestOffset: number): GuestRange | undefined {
    const { reserved } = this.layout;
    const isPast = (index: number): boolean => {
      const { offset, length } = reserved[index] as GuestRange;
      return offset + length > guestOffset;
    };
    return reserved[firstIndex(reserved.length, isPast)];
  }
}
