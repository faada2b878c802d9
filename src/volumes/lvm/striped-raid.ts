import { fileError, ImgmountError } from '../../errors.js';
import { KiB, SECTOR } from '../../units.js';
import type { ParityGeometry } from '../shared/parity.js';
import { parityLayoutOf, redundantDiskOf } from '../shared/raid-levels.js';
import { WriteIntentBitmap } from '../shared/write-intent.js';
import { whole, type Layers, type SegmentType } from './layers.js';
import { failureAmong, outOfDate, warnOfLostLegs } from './legs.js';
import { attempt, USE_LVM } from './problems.js';
import {
  imagesOf,
  newestOf,
  requireCurrent,
  syncedBytesOf,
  type Image,
  type Images,
} from './raid-images.js';

/** RAID 4, 5, 6 and 10, by md's level and layout. LVM's RAID 4 has its parity first. */
const SHAPES: Record<string, readonly [level: number, layout: number]> = {
  ...{ raid4: [5, 4], raid5: [5, 2], raid5_n: [5, 5] },
  ...{ raid5_la: [5, 0], raid5_ra: [5, 1], raid5_ls: [5, 2], raid5_rs: [5, 3] },
  ...{ raid6: [6, 8], raid6_zr: [6, 8], raid6_nr: [6, 9], raid6_nc: [6, 10], raid6_n_6: [6, 5] },
  ...{ raid6_la_6: [6, 16], raid6_ra_6: [6, 17], raid6_ls_6: [6, 18], raid6_rs_6: [6, 19] },
  ...{ raid10: [10, 0x102], raid10_near: [10, 0x102] },
};
const RAID10_COPIES = 2;
/** In each leg's metadata volume. */
const BITMAP_OFFSET = 4 * KiB;

const stripedRaid =
  (level: number, layout: number): SegmentType =>
  (segment, layers) => {
    const { fields, size } = segment;
    const images = imagesOf(segment, layers);
    const [numDevices, stripeSectors] = [images.length, fields.count('stripe_size')];
    const chunkBytes = stripeSectors * SECTOR;
    const parity = parityLayoutOf({ level, layout });
    if (!parity && fields.count('data_copies', RAID10_COPIES) !== RAID10_COPIES)
      throw fields.invalid('data_copies');
    const memberBytes = size / (parity ? numDevices - parity.parities : numDevices / RAID10_COPIES);
    if (!(memberBytes > 0 && memberBytes % chunkBytes === 0)) throw fields.invalid('stripe_size');
    layers.forbidWriting(
      `it is ${segment.type}, and a power cut could leave its ${parity ? 'parity wrong' : 'copies different'}`,
    );

    const legs = images.map((image, position) =>
      attempt(() => {
        if (image instanceof ImgmountError) throw image;
        requireCurrent(image, images, { level, layout, stripeSectors, numDevices });
        if (image.superblock?.arrayPosition !== position)
          throw outOfDate(image.name, 'is being moved to another place in its RAID');
        return whole(layers.open(image.name, memberBytes));
      }),
    );
    const areas = legs.map((leg) => (leg instanceof ImgmountError ? undefined : leg));
    const current = images.filter((_, position) => areas[position]);
    const checkParity = parity && parityCheckOf(current, memberBytes, layers);
    const shape = { level, layout, chunkBytes, memberBytes };
    const disk = redundantDiskOf(layers.name, shape, areas, checkParity);
    if (disk?.size !== size) throw fields.invalid('stripe_size');
    if (!disk.hasEnough) throw failureAmong(legs) as ImgmountError;
    warnOfLostLegs(legs, layers);
    if (current.length < numDevices && attempt(() => checkParity?.(0, memberBytes)))
      layers.warn(
        `${layers.name} is degraded, and may have been cut off while it wrote. Where its parity may be wrong, what would be rebuilt from it cannot be read`,
      );
    return whole(disk);
  };

export const STRIPED_RAIDS = Object.entries(SHAPES).map(
  ([type, shape]) => [type, stripedRaid(...shape)] as const,
);

/** These superblocks do not record a crash, so only a clear bit shows that no write was cut off. */
function parityCheckOf(
  current: Images,
  coveredBytes: number,
  layers: Layers,
): ParityGeometry['checkParity'] {
  const newest = newestOf(current);
  const syncedBytes = layers.volume.flags.has('NOTSYNCED') ? 0 : syncedBytesOf(newest);
  const witness = (current as Image[]).find(({ superblock }) => superblock === newest[0]);
  const owner = { events: newest[0]?.events ?? 0n, coveredBytes };
  const bitmap = witness && WriteIntentBitmap.at(witness.metadata, BITMAP_OFFSET, owner);
  if (bitmap) layers.entries.spend(Math.ceil(bitmap.length / SECTOR));
  return (areaOffset, length) => {
    if (areaOffset + length > syncedBytes || (bitmap?.touches(areaOffset, length) ?? true))
      throw fileError(
        'io',
        layers.name,
        'these bytes would be rebuilt from parity that may be wrong.',
        USE_LVM,
      );
  };
}
