import { firstIndex } from '../../disk/sorted.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, SECTOR } from '../../units.js';
import type { Geometry } from './geometry.js';
import { GRAIN_MARKER, MARKER, METADATA_MARKER } from './stream-markers.js';

/** 1 TiB of data in the usual grains. */
const MOST_GRAINS = 2 ** 24;

/** The grains of a stream whose directory is lost, found by going from marker to marker. */
export class StreamScan {
  /** Where each grain is in the disk, in rising order, and its sector in the file. */
  readonly guestOffsets: number[] = [];
  readonly sectors: number[] = [];
  /** Nothing is known of the disk from here on. Before it, what has no grain is absent. */
  readonly knownEnd: number = 0;

  constructor(file: HostFile, { overheadBytes, grainBytes, capacity, tableBytes }: Geometry) {
    let at = overheadBytes;
    while (at + SECTOR <= file.size && this.sectors.length < MOST_GRAINS) {
      const bytes = file.readBytes(at, METADATA_MARKER.bytes);
      const { lba, size } = GRAIN_MARKER.decode(bytes);
      if (size === 0) {
        const { type } = METADATA_MARKER.decode(bytes);
        // The directory follows the last grain.
        if (type === MARKER.directory) this.knownEnd = capacity;
        if (type !== MARKER.table && type !== MARKER.unspecified) return;
        at += SECTOR + (type === MARKER.table ? tableBytes : 0);
        continue;
      }
      const guestOffset = lba * SECTOR;
      if (guestOffset % grainBytes !== 0 || guestOffset >= capacity) return;
      if (guestOffset < this.knownEnd) {
        // Only a stream in order shows that the grains it has passed over do not exist.
        this.knownEnd = this.guestOffsets.length = this.sectors.length = 0;
        return;
      }
      this.guestOffsets.push(guestOffset);
      this.sectors.push(at / SECTOR);
      this.knownEnd = Math.min(guestOffset + grainBytes, capacity);
      at += alignUp(GRAIN_MARKER.bytes + size, SECTOR);
    }
  }

  /** The index of the first grain that starts at or after `guestOffset`. */
  indexFrom(guestOffset: number): number {
    const { guestOffsets } = this;
    return firstIndex(guestOffsets.length, (index) => (guestOffsets[index] ?? 0) >= guestOffset);
  }
}
