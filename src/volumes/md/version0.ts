import { padding, struct, u32 } from '../../struct.js';
import { KiB, SECTOR } from '../../units.js';
import { MD_BLOCK_BYTES, MD_MAGIC, MD_VERSION_0 } from '../shared/md-superblocks.js';
import { hex32 } from '../signatures/text.js';
import { damaged } from './problems.js';
import { checksumOf, nowSeconds, type Role, type Superblock } from './superblock.js';

const DESCRIPTOR_FIELDS = {
  number: u32,
  majorAndMinor: padding(8),
  raidDisk: u32,
  state: u32,
  reserved: padding(108),
};
const DESCRIPTOR = { le: struct('le', DESCRIPTOR_FIELDS), be: struct('be', DESCRIPTOR_FIELDS) };
const DEVICES = 27;
const DISK = { faulty: 1 << 0, sync: 1 << 2, writeMostly: 1 << 9 };
const STATE = { clean: 1 << 0, bitmapPresent: 1 << 8 };
const MINOR_VERSION = { plain: 90, reshaping: 91 };
const ALL_SYNCED = 2 ** 32 - 1;
const BIG_ENDIAN = 'its metadata was written by a big-endian machine';

/** Old kernels summed in other ways on some processors, which all agree modulo this. */
const CHECKSUM_MODULUS = 0xffff;

/** Undefined if `block` is not such a superblock. */
export function decodeVersion0(block: Buffer, offset: number): Superblock | undefined {
  const endian = block.readUInt32BE() === MD_MAGIC ? 'be' : 'le';
  const layout = MD_VERSION_0[endian];
  const fields = layout.decode(block);
  const { state, events, minorVersion, level } = fields;
  if (fields.magic !== MD_MAGIC || fields.majorVersion !== 0) return undefined;
  const sumOf = (bytes: Buffer): number => checksumOf(bytes, layout.offsets.sbCsum, endian);
  if ((sumOf(block) - fields.sbCsum) % CHECKSUM_MODULUS !== 0)
    throw damaged('its superblock has a wrong checksum');

  const descriptors = Array.from({ length: DEVICES + 1 }, (_, index) =>
    DESCRIPTOR[endian].decode(block, layout.bytes + index * DESCRIPTOR[endian].bytes),
  );
  const number = descriptors.pop()?.number ?? DEVICES;
  const words = [fields.setUuid0, fields.setUuid1, fields.setUuid2, fields.setUuid3];
  const uuid = Buffer.from(words.map(hex32).join(''), 'hex');
  const checkpoint = fields.cpEvents === events ? fields.recoveryCp * SECTOR : 0;
  return {
    ...{ version: '0.90', offset, block, uuid, name: undefined, number, level, events },
    storedUuid: endian === 'le' ? Buffer.from(uuid).swap32() : uuid,
    preferredMinor: fields.mdMinor,
    createdSeconds: fields.ctime,
    // This version cannot record RAID 0's layout.
    layout: level === 0 ? 0 : fields.layout,
    chunkBytes: fields.chunkSize,
    slots: fields.raidDisks,
    memberBytes: fields.sizeKiB * KiB,
    isReshaping: minorVersion === MINOR_VERSION.reshaping,
    hasJournal: false,
    hasUnknownFeatures: !Object.values(MINOR_VERSION).includes(minorVersion),
    readOnlyReason: endian === 'be' && level > 0 ? BIG_ENDIAN : undefined,
    syncedBytes: state & STATE.clean ? Infinity : checkpoint,
    roles: descriptors.map(roleIn),
    data: { offset: 0, length: offset },
    // Until it is rebuilt, this version calls a member a spare.
    isBeingRebuilt: false,
    isWriteMostly: Boolean((descriptors[number]?.state ?? 0) & DISK.writeMostly),
    bitmapOffset: state & STATE.bitmapPresent ? offset + MD_BLOCK_BYTES : undefined,
    marked(newEvents, isClean) {
      const copy = layout.patch(Buffer.from(block), {
        utime: nowSeconds() % 2 ** 32,
        state: ((state & ~STATE.clean) | (isClean ? STATE.clean : 0)) >>> 0,
        events: newEvents,
        cpEvents: isClean ? newEvents : 0n,
        recoveryCp: isClean ? ALL_SYNCED : 0,
      });
      return layout.patch(copy, { sbCsum: sumOf(copy) });
    },
  };
}

function roleIn({ state, raidDisk }: { state: number; raidDisk: number }): Role {
  if (state & DISK.faulty) return 'faulty';
  return state & DISK.sync ? raidDisk : 'spare';
}
