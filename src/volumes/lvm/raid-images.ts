import { readBytes, type Disk } from '../../disk/disk.js';
import { ImgmountError } from '../../errors.js';
import { big64, padding, struct, u32, u64, type Decoded } from '../../struct.js';
import { SECTOR } from '../../units.js';
import type { Layers } from './layers.js';
import { checkLegCount, outOfDate } from './legs.js';
import type { Segment } from './logical-volume.js';
import { attempt, unsupported } from './problems.js';

/** At the start of each leg's metadata volume. It is dm-raid's own, and not md's. */
const SUPERBLOCK = struct('le', {
  magic: u32,
  compatFeatures: u32,
  numDevices: u32,
  arrayPosition: u32,
  events: big64,
  failedDevices: big64,
  diskRecoveryOffset: big64,
  arrayResyncOffset: big64,
  level: u32,
  layout: u32,
  stripeSectors: u32,
  // The rest exists with FEATURE_EXTENDED.
  flags: u32,
  reshapeAndArraySectors: padding(32),
  dataOffset: u64,
  newDataOffsetAndSectors: padding(16),
  extendedFailedDevices: padding(24),
  incompatFeatures: u32,
});
const MAGIC = 0x64526d44;
const FEATURE_EXTENDED = 0x1;
const FLAG_RESHAPING = 0x1;
/** The offset of a recovery or resync that has ended. */
const COMPLETE = 2n ** 64n - 1n;

type Superblock = Decoded<typeof SUPERBLOCK>;

/** One leg of a RAID, with its metadata volume. */
export interface Image {
  readonly name: string;
  readonly metadata: Disk;
  /** Undefined if the kernel has never used the leg. */
  readonly superblock: Superblock | undefined;
  readonly isWriteMostly: boolean;
}

export type Images = readonly (Image | ImgmountError)[];

/** What the superblocks must say if the kernel uses the legs as LVM's metadata has it. */
export type Shape = Partial<Pick<Superblock, 'level' | 'layout' | 'stripeSectors' | 'numDevices'>>;

export function requirePlainLayout({ fields }: Segment): void {
  if (fields.count('reshape_count', 0) > 0 || fields.count('data_offset', 0) > 0)
    throw unsupported('its RAID is being reshaped, or has been');
}

export function imagesOf(segment: Segment, layers: Layers): Images {
  const { fields } = segment;
  requirePlainLayout(segment);
  const count = fields.count('device_count');
  const names = fields.texts('raids');
  if (count === 0 || names.length !== 2 * count) throw fields.invalid('device_count');
  checkLegCount(count);
  return Array.from({ length: count }, (_, index) =>
    attempt(() => readImage(names[2 * index] as string, names[2 * index + 1] as string, layers)),
  );
}

function readImage(metadataName: string, name: string, layers: Layers): Image {
  const { flags } = layers.describe(name);
  if (flags.has('REBUILD')) throw outOfDate(name, 'is being rebuilt');
  if (flags.has('VISIBLE') && !flags.has('WRITE')) throw outOfDate(name, 'has been split off');
  const metadata = layers.open(metadataName, SUPERBLOCK.bytes);
  if (layers.wasAway(metadataName) || layers.wasAway(name))
    throw outOfDate(name, 'was away while the guest ran');
  const found = SUPERBLOCK.decode(readBytes(metadata, 0, SUPERBLOCK.bytes));
  const superblock = found.magic === MAGIC ? found : undefined;
  return { name, metadata, superblock, isWriteMostly: flags.has('WRITEMOSTLY') };
}

/** The superblocks with the most events. */
export function newestOf(images: Images): Superblock[] {
  const all = images.flatMap((one) => (one instanceof ImgmountError ? [] : (one.superblock ?? [])));
  const events = all.reduce((most, one) => (one.events > most ? one.events : most), 0n);
  return all.filter((one) => one.events === events);
}

/** Up to where the legs are known to agree. Infinity once the first synchronisation has ended. */
export function syncedBytesOf(superblocks: readonly Superblock[]): number {
  return Math.min(
    ...superblocks.map(({ arrayResyncOffset: sectors }) =>
      sectors === COMPLETE ? Infinity : Number(sectors) * SECTOR,
    ),
  );
}

/** Throws if a leg may lack some of the data, judged by its own superblock and by the newest ones. */
export function requireCurrent({ name, superblock: own }: Image, all: Images, shape: Shape): void {
  if (!own) throw outOfDate(name, 'has never been synchronised');
  const newest = newestOf(all);
  if (![own, ...newest].every((superblock) => hasShape(superblock, shape)))
    throw unsupported('its RAID is being converted, or has features that are not supported');
  // A power cut between the writes of two superblocks leaves them one event apart.
  const isStale = newest.some(
    ({ failedDevices, events }) =>
      (failedDevices >> BigInt(own.arrayPosition)) & 1n || own.events + 1n < events,
  );
  if (isStale) throw outOfDate(name, 'is out of date');
  if (own.diskRecoveryOffset !== COMPLETE) throw outOfDate(name, 'is being rebuilt');
}

function hasShape(superblock: Superblock, shape: Shape): boolean {
  const { compatFeatures, incompatFeatures, flags, dataOffset } = superblock;
  if (Object.entries(shape).some(([key, value]) => superblock[key as keyof Shape] !== value))
    return false;
  if (compatFeatures & ~FEATURE_EXTENDED) return false;
  return compatFeatures === 0 || !(incompatFeatures || flags & FLAG_RESHAPING || dataOffset);
}
