import * as fs from 'node:fs';
import { fileError, hasCode } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { hostPath, ifPresent } from '../../host/paths.js';
import { formatSize, KiB, MiB } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import { placeNameless } from './nameless.js';

/** What is left free for the rest of the host: a twentieth of the filesystem, up to this. */
const MOST_RESERVED = 256 * MiB;
/** Others write there too, so the free space is asked for again after this much. */
const RECHECK_BYTES = 16 * MiB;
const HOLE_BYTES = 4 * KiB;

/** A sparse nameless file for unpacked bytes, which never fills the filesystem that it is on. */
export class ScratchFile {
  readonly file: HostFile;
  /** The room that it takes. */
  usedBytes = 0;
  private readonly folder: string;
  /** Undefined if the filesystem does not tell its size. */
  private readonly reservedBytes: number | undefined;
  private readonly hasHoles: boolean;
  private allowedBytes = 0;

  /** `path` is that of what is unpacked. `makeRoom` frees some space, or else returns false. */
  constructor(
    private readonly path: string,
    private readonly makeRoom: () => boolean,
  ) {
    ({ file: this.file, folder: this.folder } = placeNameless(`unpacked copy of ${path}`));
    const stats = ifPresent(() => fs.statfsSync(hostPath(this.folder)));
    if (stats?.blocks)
      this.reservedBytes = Math.min(MOST_RESERVED, (stats.blocks * stats.bsize) / 20);
    this.hasHoles = this.file.growsByHoles;
  }

  /** What may still be written. */
  get roomBytes(): number {
    const { reservedBytes } = this;
    return reservedBytes === undefined
      ? Infinity
      : this.file.freeBytes(this.folder) - reservedBytes;
  }

  /** Puts bytes where nothing has been put before. */
  put(offset: number, bytes: Buffer): void {
    if (!this.hasHoles) return this.write(offset, bytes, 0, bytes.length);
    let dataStart = 0;
    for (let at = 0; at < bytes.length; at += HOLE_BYTES) {
      if (!isAllZeros(bytes, at, Math.min(HOLE_BYTES, bytes.length - at))) continue;
      this.write(offset, bytes, dataStart, at);
      dataStart = at + HOLE_BYTES;
    }
    this.write(offset, bytes, dataStart, bytes.length);
  }

  /** Zeros at the end are there only after this. */
  growTo(size: number): void {
    if (size > this.file.size) this.change(0, () => this.file.truncate(size));
  }

  close(): void {
    this.file.close();
  }

  private write(offset: number, bytes: Buffer, start: number, end: number): void {
    if (end <= start) return;
    const takenBytes = Math.max(end - start, this.hasHoles ? 0 : offset + end - this.file.size);
    this.change(takenBytes, () => this.file.write(bytes, start, end - start, offset + start));
  }

  private change(takenBytes: number, act: () => void): void {
    while (this.allowedBytes < takenBytes) {
      this.allowedBytes = Math.min(this.roomBytes, takenBytes + RECHECK_BYTES);
      if (this.allowedBytes < takenBytes && !this.makeRoom())
        throw this.noRoom('its filesystem is almost full');
    }
    try {
      act();
    } catch (error) {
      if (!hasCode(error, 'no-space')) throw error;
      throw this.noRoom(
        error.errno === 'EFBIG' ? 'no file there may be larger' : 'its space or quota is used up',
      );
    }
    this.allowedBytes -= takenBytes;
    this.usedBytes += takenBytes;
  }

  private noRoom(why: string): Error {
    return fileError(
      'no-space',
      this.path,
      `there is no room to unpack it in ${this.folder}: after ${formatSize(this.usedBytes)}, ${why}.`,
      'Set TMPDIR to a directory on a disk with more room.',
    );
  }
}
