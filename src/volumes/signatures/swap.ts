import { bytes, padding, struct, u32 } from '../../struct.js';
import { KiB } from '../../units.js';
import { damaged, type Recogniser } from './signature.js';
import { labelOf, uuidOf } from './text.js';

const HEADER_FIELDS = {
  bootBlock: padding(KiB),
  version: u32,
  lastPage: u32,
  badPages: u32,
  uuid: bytes(16),
  label: bytes(16),
};
/** It has the byte order of the machine that wrote it. */
const HEADERS = [struct('le', HEADER_FIELDS), struct('be', HEADER_FIELDS)];
const PAGE_SIZES = [4, 8, 16, 32, 64].map((size) => size * KiB);
/** The magic ends the first page. */
const MAGIC_BYTES = 10;
const HIBERNATED = /^(S1SUSPEND|S2SUSPEND|ULSUSPEND|LINHIB0001)/;
const TUX_ON_ICE = '\xed\xc3\x02\xe9\x98\x56\xe5\x0c';

/** How much of a swap area `saysHibernated` looks at. */
export const SWAP_HEAD_BYTES = Math.max(...PAGE_SIZES);

/** Whether a swap area that starts with these bytes holds a hibernated system. */
export function saysHibernated(head: Buffer): boolean {
  const text = head.toString('latin1');
  const magics = PAGE_SIZES.map((pageBytes) => text.slice(pageBytes - MAGIC_BYTES, pageBytes));
  return text.startsWith(TUX_ON_ICE) || magics.some((magic) => HIBERNATED.test(magic));
}

export const swap: Recogniser = (probe) => {
  const isTuxOnIce = probe.has(TUX_ON_ICE);
  for (const pageBytes of PAGE_SIZES) {
    const magic = probe.bytes(pageBytes - MAGIC_BYTES, MAGIC_BYTES).toString('latin1');
    const isHibernated = HIBERNATED.test(magic) || isTuxOnIce;
    if (!isHibernated && magic === 'SWAP-SPACE') return { type: 'swap' };
    if (!isHibernated && magic !== 'SWAPSPACE2') continue;
    if (probe.isInPartition(pageBytes - MAGIC_BYTES)) continue;
    const type = isHibernated ? 'swsuspend' : 'swap';
    const header = HEADERS.map((layout) => probe.decode(layout)).find(
      ({ version, lastPage }) => version === 1 && lastPage > 0,
    );
    if (!header) return isHibernated ? { type } : damaged(type);
    const size = (header.lastPage + 1) * pageBytes;
    return { type, label: labelOf(header.label), uuid: uuidOf(header.uuid), size };
  }
  return undefined;
};
