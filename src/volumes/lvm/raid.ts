import { readBytes } from '../../disk/disk.js';
import { ImgmountError } from '../../errors.js';
import { big64, padding, struct, u32, u64, type Decoded } from '../../struct.js';
import { whole, type Layers, type SegmentType } from './layers.js';
import { checkLegCount, mirrorOf, outOfDate } from './legs.js';
import type { Segment } from './logical-volume.js';
import { attempt, unsupported } from './problems.js';
import { stripeOver } from './striped.js';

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
  layoutAndStripeSectors: padding(8),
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

interface Image {
  readonly name: string;
  /** Undefined if the kernel has never used the leg. */
  readonly superblock: Superblock | undefined;
  readonly isWriteMostly: boolean;
}

/** Plain stripes. No metadata changes with a write, even where there is some. */
export const raid0: SegmentType = (segment, layers) => {
  const { fields, type } = segment;
  requirePlainLayout(segment);
  const names =
    type === 'raid0' ? fields.texts('raid0_lvs') : fields.texts('raids').filter((_, at) => at % 2);
  if (names.length !== fields.count('stripe_count')) throw fields.invalid('stripe_count');
  return stripeOver(
    names.map((name) => ({ name, extent: 0 })),
    segment,
    layers,
  );
};

export const raid1: SegmentType = (segment, layers) => {
  const { fields, size } = segment;
  requirePlainLayout(segment);
  const count = fields.count('device_count');
  const names = fields.texts('raids');
  if (count === 0 || names.length !== 2 * count) throw fields.invalid('device_count');
  checkLegCount(count);
  layers.forbidWriting('it is mirrored, and a power cut could leave its legs different');

  const images = Array.from({ length: count }, (_, index) =>
    attempt(() => readImage(names[2 * index] as string, names[2 * index + 1] as string, layers)),
  );
  const legs = images.map((image) => ({
    image,
    leg: attempt(() => {
      if (image instanceof ImgmountError) throw image;
      const flaw = flawOf(image, images);
      if (flaw) throw outOfDate(image.name, flaw);
      return whole(layers.open(image.name, size));
    }),
  }));
  // Writes to such a leg may lag behind the others.
  const isLast = (image: Image | ImgmountError): number =>
    Number(image instanceof ImgmountError || image.isWriteMostly);
  legs.sort((a, b) => isLast(a.image) - isLast(b.image));
  return mirrorOf(
    legs.map(({ leg }) => leg),
    size,
    layers,
  );
};

function requirePlainLayout({ fields }: Segment): void {
  if (fields.count('reshape_count', 0) > 0 || fields.count('data_offset', 0) > 0)
    throw unsupported('its RAID is being reshaped, or has been');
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
  return { name, superblock, isWriteMostly: flags.has('WRITEMOSTLY') };
}

/** Why a leg may lack some of the data, judged by its own superblock and by the newest ones. */
function flawOf(image: Image, all: readonly (Image | ImgmountError)[]): string | undefined {
  const { superblock: own } = image;
  const isFirst = image === all[0];
  const others = all.flatMap((one) => (one instanceof ImgmountError ? [] : (one.superblock ?? [])));
  if (!own) {
    // The kernel starts an array that it has never seen with a copy of the first leg.
    const isNew = others.length === 0 && !all.some((one) => one instanceof ImgmountError);
    return isNew && isFirst ? undefined : 'has never been synchronised';
  }
  const events = others.reduce((most, one) => (one.events > most ? one.events : most), 0n);
  const newest = others.filter((one) => one.events === events);
  if (![own, ...newest].every(isPlainMirror))
    throw unsupported('its RAID is being converted, or has features that are not supported');

  const hasFailed = newest.some(
    ({ failedDevices }) => (failedDevices >> BigInt(own.arrayPosition)) & 1n,
  );
  // A power cut between the writes of two superblocks leaves them one event apart.
  if (hasFailed || own.events + 1n < events) return 'is out of date';
  if (own.diskRecoveryOffset !== COMPLETE) return 'is being rebuilt';
  if (!isFirst && [own, ...newest].some(({ arrayResyncOffset }) => arrayResyncOffset !== COMPLETE))
    return 'is still being synchronised';
  return undefined;
}

function isPlainMirror(superblock: Superblock): boolean {
  const { level, compatFeatures, incompatFeatures, flags, dataOffset } = superblock;
  if (level !== 1 || compatFeatures & ~FEATURE_EXTENDED) return false;
  return compatFeatures === 0 || !(incompatFeatures || flags & FLAG_RESHAPING || dataOffset);
}
