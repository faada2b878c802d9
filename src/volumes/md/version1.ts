import { u16 } from '../../struct.js';
import { SECTOR } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import { MD_MAGIC, MD_VERSION_1 } from '../shared/md-superblocks.js';
import { labelOf } from '../signatures/text.js';
import { damaged } from './problems.js';
import { checksumOf, nowSeconds, type Role, type Superblock } from './superblock.js';

const FEATURE = {
  bitmapOffset: 1 << 0,
  recoveryOffset: 1 << 1,
  reshapeActive: 1 << 2,
  badBlocks: 1 << 3,
  clustered: 1 << 8,
  journal: 1 << 9,
  raid0Layout: 1 << 12,
};
/** The others say more of a reshape or a rebuild, or are for the partial parity log. */
const KNOWN_FEATURES = (1 << 13) - 1;
const WRITE_MOSTLY = 1 << 0;
const ROLES: Record<number, Role> = { 0xffff: 'spare', 0xfffe: 'faulty', 0xfffd: 'journal' };
const ALL_SYNCED = 2n ** 64n - 1n;
const TIME_SECONDS_BITS = 40;
const CLUSTERED = 'it belongs to a cluster, whose other machines may be using it';

const sumOf = (block: Buffer): number => checksumOf(block, MD_VERSION_1.offsets.sbCsum);

/** Undefined if `page` does not start with such a superblock, or with one that belongs elsewhere. */
export function decodeVersion1(
  page: Buffer,
  offset: number,
  version: Superblock['version'],
): Superblock | undefined {
  const fields = MD_VERSION_1.decode(page);
  const { featureMap, level, maxDev, events, resyncOffset } = fields;
  if (fields.magic !== MD_MAGIC || fields.majorVersion !== 1) return undefined;
  if (fields.superOffset * SECTOR !== offset) return undefined;
  const length = MD_VERSION_1.bytes + maxDev * u16.bytes;
  const block = page.subarray(0, length);
  if (length > page.length || sumOf(block) !== fields.sbCsum)
    throw damaged('its superblock has a wrong checksum');

  const has = (feature: keyof typeof FEATURE): boolean => Boolean(featureMap & FEATURE[feature]);
  const badBlockList = {
    offset: offset + fields.bblogOffset * SECTOR,
    length: fields.bblogSize * SECTOR,
    unitBytes: has('badBlocks') ? SECTOR * 2 ** fields.bblogShift : undefined,
  };
  return {
    ...{ version, offset, block, uuid: fields.setUuid, storedUuid: fields.setUuid, level, events },
    name: labelOf(fields.setName),
    createdSeconds: Number(BigInt.asUintN(TIME_SECONDS_BITS, fields.ctime)),
    layout: level === 0 && !has('raid0Layout') ? 0 : fields.layout,
    chunkBytes: fields.chunkSize * SECTOR,
    slots: fields.raidDisks,
    memberBytes: fields.size * SECTOR,
    sectorBytes: fields.logicalBlockSize || undefined,
    isReshaping: has('reshapeActive'),
    hasJournal: has('journal'),
    hasUnknownFeatures: featureMap > KNOWN_FEATURES || fields.pad0 > 0 || !isAllZeros(fields.pad3),
    readOnlyReason: has('clustered') ? CLUSTERED : undefined,
    syncedBytes: resyncOffset === ALL_SYNCED ? Infinity : Number(resyncOffset) * SECTOR,
    roles: Array.from({ length: maxDev }, (_, index) => {
      const role = u16.read(block, MD_VERSION_1.bytes + index * u16.bytes, 'le');
      return ROLES[role] ?? role;
    }),
    number: fields.devNumber,
    data: { offset: fields.dataOffset * SECTOR, length: fields.dataSize * SECTOR },
    isBeingRebuilt: has('recoveryOffset'),
    isWriteMostly: Boolean(fields.devFlags & WRITE_MOSTLY),
    bitmapOffset: has('bitmapOffset') ? offset + fields.bitmapOffset * SECTOR : undefined,
    badBlockList: fields.bblogOffset !== 0 || has('badBlocks') ? badBlockList : undefined,
    journalTail: fields.recoveryOffsetOrJournalTail * SECTOR,
    marked(newEvents, isClean) {
      const copy = MD_VERSION_1.patch(Buffer.from(block), {
        utime: nowSeconds(),
        events: newEvents,
        resyncOffset: isClean ? ALL_SYNCED : 0n,
      });
      return MD_VERSION_1.patch(copy, { sbCsum: sumOf(copy) });
    },
  };
}
