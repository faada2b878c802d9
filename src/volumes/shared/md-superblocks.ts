import { big64, bytes, i32, padding, struct, u16, u32, u64, u8 } from '../../struct.js';
import { alignDown, KiB } from '../../units.js';

/** The superblocks of Linux's software RAID, which both its signature and its kind read. */

export const MD_MAGIC = 0xa92b4efc;
export const MD_BLOCK_BYTES = 4 * KiB;
const VERSION_0_RESERVED = 64 * KiB;

/** Where each version lies on a member of some size. */
export const MD_PLACES = {
  '0.90': (size: number): number => alignDown(size, VERSION_0_RESERVED) - VERSION_0_RESERVED,
  '1.0': (size: number): number => alignDown(size, MD_BLOCK_BYTES) - 2 * MD_BLOCK_BYTES,
  '1.1': (): number => 0,
  '1.2': (): number => MD_BLOCK_BYTES,
};

const VERSION_0_FIELDS = {
  magic: u32,
  majorVersion: u32,
  minorVersion: u32,
  patchVersionAndValidWords: padding(8),
  setUuid0: u32,
  ctime: u32,
  level: i32,
  sizeKiB: u32,
  nrDisks: u32,
  raidDisks: u32,
  mdMinor: u32,
  notPersistent: u32,
  setUuid1: u32,
  setUuid2: u32,
  setUuid3: u32,
  constantReserved: padding(64),
  utime: u32,
  state: u32,
  diskCounts: padding(16),
  sbCsum: u32,
  events: big64,
  cpEvents: big64,
  recoveryCp: u32,
  reshapeAndReserved: padding(80),
  layout: u32,
  chunkSize: u32,
  personalityReserved: padding(248),
  // A descriptor follows for each of 27 devices, and then a copy of this device's.
};

/** It has the byte order of the machine that wrote it. */
export const MD_VERSION_0 = {
  le: struct('le', VERSION_0_FIELDS),
  be: struct('be', VERSION_0_FIELDS),
};

/** Sizes and offsets are in sectors. The role of each device follows. */
export const MD_VERSION_1 = struct('le', {
  magic: u32,
  majorVersion: u32,
  featureMap: u32,
  pad0: u32,
  setUuid: bytes(16),
  setName: bytes(32),
  ctime: big64,
  level: i32,
  layout: u32,
  size: u64,
  chunkSize: u32,
  raidDisks: u32,
  bitmapOffset: i32,
  reshape: padding(28),
  dataOffset: u64,
  dataSize: u64,
  superOffset: u64,
  recoveryOffsetOrJournalTail: u64,
  devNumber: u32,
  correctedReadsAndDeviceUuid: padding(20),
  devFlags: u8,
  bblogShift: u8,
  bblogSize: u16,
  bblogOffset: i32,
  utime: u64,
  events: big64,
  resyncOffset: big64,
  sbCsum: u32,
  maxDev: u32,
  logicalBlockSize: u32,
  pad3: bytes(28),
});
