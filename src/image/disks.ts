import { extname } from 'node:path';
import { WritePolicy } from '../disk/write-policy.js';
import { fileError, runAll } from '../errors.js';
import { sourceAt } from '../sources/list.js';
import { closingOnError } from './chain.js';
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
function numbered(path: string, number: number): string {
  const ending = extname(path);
  return `${path.slice(0, path.length - ending.length)}-${number}${ending}`;
}

/** Its volumes would be seen twice, and one write could undo another. */
function refuseRepeats(paths: readonly string[]): void {
  const identities = paths.map((path) => sourceAt(path).identity);
  const repeated = paths.find(
    (_path, index) => identities.indexOf(identities[index] as string) < index,
  );
  if (repeated !== undefined)
    throw fileError(
      'invalid-argument',
      repeated,
      'it is given twice.',
      'Name each disk of the guest once.',
    );
}

/** Opens the images of `options.with`. Options that describe one image are for the first alone. */
export function openOtherImages(first: string, options: ImageOptions): Image[] {
  if (options.with?.length) refuseRepeats([first, ...options.with]);
  const common = {
    ...options,
    format: undefined,
    backing: undefined,
    disk: undefined,
    snapshot: undefined,
  };
  // A snapshot of one disk does not fit the present of the others, so none of them is written.
  const readOnly =
    options.readOnly || (options.snapshot !== undefined && !options.overlay && !options.ephemeral);
  const images: Image[] = [];
  return closingOnError({ close: () => runAll(images.map((image) => () => image.close())) }, () => {
    for (const [index, path] of (options.with ?? []).entries()) {
      const overlay =
        options.overlay === undefined ? undefined : numbered(options.overlay, index + 2);
      images.push(openImage(path, { ...common, readOnly, overlay }));
    }
    return images;
  });
}

export function openDisks(
  path: string,
  options: ImageOptions,
  onError: (error: unknown) => void,
): Disks {
  const first = openImage(path, options);
  return closingOnError(
    first,
    () => new Disks([first, ...openOtherImages(path, options)], onError),
  );
}
