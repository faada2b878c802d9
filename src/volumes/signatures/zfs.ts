import { big64, padding, struct, u32, u8 } from '../../struct.js';
import { alignDown, alignUp, KiB, MiB } from '../../units.js';
import type { Recogniser } from './signature.js';
import { labelOf } from './text.js';

const SMALLEST_DEVICE = 64 * MiB;
const LABEL_BYTES = 256 * KiB;
/** A label holds a list of names and values, in XDR. */
const LIST_OFFSET = 16 * KiB;
const LIST_BYTES = 112 * KiB;
const LIST = struct('be', { encoding: u8, endian: padding(3), version: u32, flags: u32 });
const PAIR = struct('be', { size: u32, decodedSize: padding(4), nameLength: u32 });
const VALUE = struct('be', { type: u32, count: u32 });
const NUMBER = struct('be', { value: big64 });
const STRING = struct('be', { length: u32 });
const XDR = '\x01';
const XDR_UNIT = 4;
const UNIQUE_NAMES = 1;
const TYPES = { number: 8, string: 9 };
/** A spare, and a cache device. */
const STATES_WITHOUT_POOL = [3n, 4n];

/** The numbers and strings at the top of the list. */
function pairsIn(list: Buffer): Map<string, bigint | string | undefined> {
  const pairs = new Map<string, bigint | string | undefined>();
  for (let at = LIST.bytes; at + PAIR.bytes <= list.length;) {
    const { size, nameLength } = PAIR.decode(list, at);
    const pair = list.subarray(at, (at += size));
    const valueAt = PAIR.bytes + alignUp(nameLength, XDR_UNIT);
    if (valueAt + VALUE.bytes > pair.length) break;
    const name = pair.toString('latin1', PAIR.bytes, PAIR.bytes + nameLength);
    const { type } = VALUE.decode(pair, valueAt);
    const data = pair.subarray(valueAt + VALUE.bytes);
    if (data.length < NUMBER.bytes) continue;
    if (type === TYPES.number) pairs.set(name, NUMBER.decode(data).value);
    if (type === TYPES.string)
      pairs.set(
        name,
        labelOf(data.subarray(STRING.bytes, STRING.bytes + STRING.decode(data).length)),
      );
  }
  return pairs;
}

export const zfs: Recogniser = (probe) => {
  if (probe.size < SMALLEST_DEVICE) return undefined;
  const end = alignDown(probe.size, LABEL_BYTES);
  for (const start of [0, LABEL_BYTES, end - 2 * LABEL_BYTES, end - LABEL_BYTES]) {
    const offset = start + LIST_OFFSET;
    if (probe.isInPartition(offset) || !probe.has(XDR, offset)) continue;
    const { version, flags } = probe.decode(LIST, offset);
    if (version !== 0 || flags !== UNIQUE_NAMES) continue;
    const {
      guid,
      state,
      txg,
      name,
      pool_guid: pool,
    } = Object.fromEntries(pairsIn(probe.bytes(offset, LIST_BYTES)));
    // A device that was detached keeps its label, with a transaction group of zero.
    if (!guid || typeof state !== 'bigint' || (!txg && !STATES_WITHOUT_POOL.includes(state)))
      continue;
    return { type: 'zfs_member', label: name?.toString(), uuid: pool?.toString() };
  }
  return undefined;
};
