import {
  big64,
  bytes,
  padding,
  struct,
  text,
  u16,
  u32,
  u64,
  u8,
  type Decoded,
} from '../../struct.js';
import { SECTOR } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import type { Sample } from '../contract/format.js';
import { hasRightChecksum } from './checksum.js';

export const COOKIE = 'conectix';
/** Xen puts it in the cookie's place while it changes a disk under a journal. */
const DISABLED_COOKIE = 'v_poison';
/** The creator that Xen's tapdisk writes. */
export const XEN = 'tap';
/** Their tools set `hidden` without a new checksum, and in the footer's copy alone. */
const EARLY_XEN_VERSIONS = [0x00000001, 0x00010001];

export const FOOTER = struct('be', {
  cookie: text(8),
  features: u32,
  majorVersion: u16,
  minorVersion: u16,
  /** Of the dynamic header. */
  dataOffset: big64,
  timeStamp: u32,
  creator: text(4),
  creatorVersion: u32,
  creatorHost: text(4),
  originalSize: big64,
  currentSize: u64,
  cylinders: u16,
  heads: u8,
  sectorsPerTrack: u8,
  diskType: u32,
  checksum: u32,
  uniqueId: bytes(16),
  savedState: u8,
  /** Xen's mark on a disk that others build on. Reserved in the specification. */
  hidden: u8,
  reserved: padding(426),
});

export type FooterFields = Decoded<typeof FOOTER>;

export const DISK_TYPE = { fixed: 2, dynamic: 3, differencing: 4 } as const;
export const FEATURE = { temporary: 1, alwaysSet: 2 } as const;
export const MAJOR_VERSION = 1;
export const NO_OFFSET = 2n ** 64n - 1n;

/** Products older than Virtual PC 2004 leave the last reserved byte out. */
const STORED_LENGTHS = [FOOTER.bytes, FOOTER.bytes - 1];
const EPOCH_MILLISECONDS = Date.UTC(2000, 0, 1);

export interface StoredFooter {
  readonly hostOffset: number;
  /** Always the full length. */
  readonly bytes: Buffer;
  readonly fields: FooterFields;
  readonly intact: boolean;
}

export function timeStampOf(milliseconds: number): number {
  return Math.max(Math.floor((milliseconds - EPOCH_MILLISECONDS) / 1000), 0) % 2 ** 32;
}

/** The footer at the start of `stored`, if its cookie is there. */
export function footerIn(stored: Buffer, hostOffset: number): StoredFooter | undefined {
  if (stored.toString('latin1', 0, COOKIE.length) !== COOKIE) return undefined;
  const bytes = Buffer.concat([stored], FOOTER.bytes);
  const fields = FOOTER.decode(bytes);
  const intact =
    hasRightChecksum(FOOTER, bytes) ||
    (isEarlyXen(fields) &&
      hasRightChecksum(FOOTER, FOOTER.patch(Buffer.from(bytes), { hidden: 0 })));
  return { hostOffset, bytes, fields, intact };
}

export function isEarlyXen({ creator, creatorVersion }: FooterFields): boolean {
  return creator === XEN && EARLY_XEN_VERSIONS.includes(creatorVersion);
}

export function isDisabledByXen({ head, tail }: Pick<Sample, 'head' | 'tail'>): boolean {
  return [head.subarray(0, FOOTER.bytes), tail].some(
    (bytes) =>
      bytes.length === FOOTER.bytes &&
      bytes.toString('latin1', 0, DISABLED_COOKIE.length) === DISABLED_COOKIE &&
      hasRightChecksum(FOOTER, bytes),
  );
}

/** The footer that a file ends with. */
export function lastFooter({
  tail,
  size,
}: Pick<Sample, 'tail' | 'size'>): StoredFooter | undefined {
  return STORED_LENGTHS.filter((length) => length <= tail.length)
    .map((length) => footerIn(tail.subarray(-length), size - length))
    .find(Boolean);
}

/** Whether all that precedes a footer is the fixed disk that it describes. */
export function closesFixedDisk(footer: StoredFooter | undefined): boolean {
  return (
    footer?.fields.diskType === DISK_TYPE.fixed && footer.fields.currentSize === footer.hostOffset
  );
}

export function hasFooter(sample: Sample): boolean {
  return (footerIn(sample.head, 0) ?? lastFooter(sample)) !== undefined || isDisabledByXen(sample);
}

/** As a file does whose new length reached the disk before its new footer. */
export function endsInZeros({ tail, size }: Pick<Sample, 'tail' | 'size'>): boolean {
  return size > SECTOR && isAllZeros(tail);
}
