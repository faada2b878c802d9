import { ImgmountError } from '../../errors.js';
import { whole, type SegmentType } from './layers.js';
import { mirrorOf, outOfDate } from './legs.js';
import { attempt } from './problems.js';
import {
  imagesOf,
  newestOf,
  requireCurrent,
  requirePlainLayout,
  syncedBytesOf,
  type Image,
  type Images,
} from './raid-images.js';
import { stripeOver } from './striped.js';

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
  const { size } = segment;
  const images = imagesOf(segment, layers);
  layers.forbidWriting('it is mirrored, and a power cut could leave its legs different');
  const legs = images.map((image) => ({
    image,
    leg: attempt(() => {
      if (image instanceof ImgmountError) throw image;
      requireCopy(image, images);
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

/** The kernel starts an array with a copy of the first leg. */
function requireCopy(image: Image, all: Images): void {
  const isFirst = image === all[0];
  if (isFirst && all.every((one) => !(one instanceof ImgmountError) && !one.superblock)) return;
  requireCurrent(image, all, { level: 1 });
  if (!isFirst && syncedBytesOf([...newestOf([image]), ...newestOf(all)]) !== Infinity)
    throw outOfDate(image.name, 'is still being synchronised');
}
