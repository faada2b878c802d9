// Where each byte of the unlocked volume lies, and whether it may be written.

import type { Disk } from '../../disk/disk.js';
import { mergeRanges, type GuestRange } from '../../disk/ranges.js';
import { alignDown, formatSize } from '../../units.js';
import { BLOCK_BYTES } from '../signatures/bitlocker.js';
import { encryptedUpTo, type Coverage } from './coverage.js';
import { readEncryptOnWrite } from './encrypt-on-write.js';
import type { Metadata } from './metadata.js';
import { cutOff, damaged, unsupported } from './problems.js';

const STATE = { decrypted: 1, converting: 2, paused: 3, encrypted: 4, convertingSmall: 5 };

export interface Layout {
  readonly size: number;
  readonly sectorBytes: number;
  /** Where the first bytes of the volume lie. All others lie at their own offsets. */
  readonly moved: GuestRange;
  /** BitLocker's own ranges, in order. `moved` is among them. */
  readonly reserved: readonly GuestRange[];
  readonly coverage: Coverage;
  readonly readOnlyReason: string | undefined;
}

export function layoutOf(disk: Disk, metadata: Metadata, warn: (message: string) => void): Layout {
  const { sectorBytes, moved, header } = metadata;
  const coverage = coverageOf(disk, metadata, warn);
  const room = alignDown(disk.size, sectorBytes);
  const stated = coverage.size ?? room;
  const blocks = header.blockOffsets.map((offset) => ({ offset, length: BLOCK_BYTES }));
  const own = [...blocks, ...coverage.reserved];
  checkPlaces(own, metadata, coverage.size ?? Number.MAX_SAFE_INTEGER);
  if (moved.offset + moved.length > room) throw cutOff('the boot sector that BitLocker has moved');
  // Other programs disagree on whether such a rest is encrypted.
  if (stated < room)
    warn(`its last ${formatSize(room - stated)} lie outside BitLocker's volume, and are left out`);
  const isCutOff = stated > room;
  return {
    size: Math.min(stated, room),
    sectorBytes,
    moved,
    reserved: mergeRanges([moved, ...own]),
    coverage,
    readOnlyReason:
      whyUnfinished(metadata) ??
      (isCutOff ? `it is cut off, and should have ${formatSize(stated)}` : undefined),
  };
}

/** A write to the first sectors goes to `moved`, so that must lie over nothing else. */
function checkPlaces(own: readonly GuestRange[], metadata: Metadata, size: number): void {
  const { moved, sectorBytes } = metadata;
  for (const { offset, length } of [moved, ...own])
    if (offset % sectorBytes !== 0 || offset < moved.length || offset + length > size)
      throw damaged(`it claims ${length} bytes at offset ${offset}`);
  const end = moved.offset + moved.length;
  if (own.some(({ offset, length }) => offset < end && moved.offset < offset + length))
    throw damaged('it keeps the boot sector where it lies itself');
}

function coverageOf(disk: Disk, metadata: Metadata, warn: (message: string) => void): Coverage {
  const { header, mapOffsets, sectorBytes } = metadata;
  const { state, nextState, encryptedBytes, logBytes } = header;
  // Some sectors near the boundary are converted already, and only Windows knows which.
  if (state === STATE.converting || state === STATE.convertingSmall || logBytes > 0)
    throw unsupported(
      `BitLocker was stopped in the middle of ${nextState === STATE.decrypted ? 'decrypting' : 'encrypting'} it`,
      'Start the guest, and let it finish. "manage-bde -status" shows how far it is.',
    );
  if (encryptedBytes % sectorBytes !== 0 || !Number.isSafeInteger(encryptedBytes))
    throw damaged(`it says that ${encryptedBytes} bytes are encrypted`);
  const isDecrypted = state === STATE.decrypted && encryptedBytes === 0;
  if (mapOffsets) {
    if (isDecrypted || state === STATE.encrypted)
      return readEncryptOnWrite(disk, mapOffsets, sectorBytes, warn);
  } else if (state === STATE.encrypted) return encryptedUpTo(Infinity, encryptedBytes || undefined);
  // Other programs take a paused volume with no encrypted bytes for one that is all encrypted.
  else if (isDecrypted || (state === STATE.paused && encryptedBytes > 0))
    return encryptedUpTo(encryptedBytes, undefined);
  throw unsupported(`BitLocker has left it in an unknown state (${state}, then ${nextState})`);
}

/** A write there would be stored in plain, or need a change of the metadata. */
function whyUnfinished({ header: { state, nextState }, mapOffsets }: Metadata): string | undefined {
  if (nextState === STATE.decrypted) return 'BitLocker has not finished decrypting it';
  if (state !== STATE.encrypted || nextState !== STATE.encrypted)
    return 'BitLocker has not finished encrypting it';
  return mapOffsets && 'BitLocker converts it piece by piece (encrypt-on-write)';
}
