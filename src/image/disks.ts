import { extname } from 'node:path';
import { add, say } from '../advice.js';
import { WritePolicy } from '../disk/write-policy.js';
import { fileError, ImgmountError, runAll, withRemedies } from '../errors.js';
import { sourceAt } from '../sources/list.js';
import { closingOnError } from './chain.js';
import { entryFor } from './entry.js';
import { Image, openImage } from './open-image.js';
import type { ImageOptions } from './options.js';

/** The disks of one guest, open together. */
export class Disks {
  /** What to read and write: each image under its write policy. */
  readonly paced: readonly WritePolicy[];

  constructor(
    readonly images: readonly [Image, ...Image[]],
    onError: (error: unknown) => void,
  ) {
    this.paced = images.map((image) => new WritePolicy(image, onError));
  }

  /** As `Image.glancing`, for all of them. */
  glancing<Result>(look: () => Result): Result {
    return this.images.reduce((inner, image) => () => image.glancing(inner), look)();
  }

  close(): void {
    runAll(this.paced.map((disk) => () => disk.close()));
  }
}

/** `fix.qcow2` becomes `fix-2.qcow2`. */
export function numbered(path: string, number: number): string {
  const ending = extname(path);
  return `${path.slice(0, path.length - ending.length)}-${number}${ending}`;
}

/** Its volumes would be seen twice, and one write could undo another. */
export function refuseRepeats(first: string, options: ImageOptions): void {
  if (!options.with?.length) return;
  const paths = [first, ...options.with];
  const identities = paths.map((path) => sourceAt(path).identity);
  const repeated = paths.find(
    (_path, index) => identities.indexOf(identities[index] as string) < index,
  );
  if (repeated !== undefined) throw givenTwice(repeated);
}

function givenTwice(path: string): Error {
  return fileError(
    'invalid-argument',
    path,
    'it is given twice.',
    'Name each disk of the guest once.',
  );
}

/** Ids are counted for each image, but a snapshot of the whole guest has one name on all. */
function snapshotName({ base }: Image, nameOrId: string): string {
  const snapshots = base.description.snapshots ?? [];
  const isName = snapshots.some(({ name }) => name === nameOrId);
  return (isName ? undefined : snapshots.find(({ id }) => id === nameOrId)?.name) ?? nameOrId;
}

interface Wanted {
  readonly address: string;
  readonly disk?: string;
}

/**
 * Opens the further disks of the machine at `path`, and the images of `options.with`. Options that
 * describe one image are for the first alone.
 */
export function openOtherImages(path: string, first: Image, options: ImageOptions): Image[] {
  const common = {
    ...options,
    format: undefined,
    backing: undefined,
    severalDisks: 'of-archives-too' as const,
    // One disk's past and another's present would make a volume that never existed.
    snapshot: options.snapshot === undefined ? undefined : snapshotName(first, options.snapshot),
  };
  const furtherOf = (address: string, { base }: Image): Wanted[] =>
    ((base.ofMachine ?? base.choice)?.further ?? []).map((disk) => ({ address, disk }));
  const wanted: Wanted[] = [
    ...furtherOf(path, first),
    ...(options.with ?? []).map((address) => ({ address })),
  ];
  const images: Image[] = [];
  return closingOnError({ close: () => runAll(images.map((image) => () => image.close())) }, () => {
    for (const [index, { address, disk }] of wanted.entries()) {
      const overlay =
        options.overlay === undefined ? undefined : numbered(options.overlay, index + 2);
      try {
        const { identity } = entryFor(address, { ...common, disk, onNotice: undefined }).source;
        if ([first, ...images].some(({ base }) => base.source.identity === identity))
          throw givenTwice(disk ?? address);
        const image = openImage(address, { ...common, disk, overlay });
        images.push(image);
        wanted.splice(index + 1, 0, ...furtherOf(address, image));
      } catch (error) {
        if (disk === undefined || address !== path || !(error instanceof ImgmountError))
          throw error;
        throw withRemedies(error, say`To open one disk alone, use ${add('disk')}.`);
      }
    }
    return images;
  });
}

export function openDisks(
  path: string,
  options: ImageOptions,
  onError: (error: unknown) => void,
): Disks {
  refuseRepeats(path, options);
  const first = openImage(path, options);
  return closingOnError(
    first,
    () => new Disks([first, ...openOtherImages(path, first, options)], onError),
  );
}
