// Whatever is exported here stays for ever. docs/library.md describes it, and a test pins the list.
import { faceOf } from './advice.js';
import { mountInBackground } from './daemon/launch.js';
import { unmountImage } from './daemon/unmount.js';
import { ImgmountError } from './errors.js';
import { openImage } from './image/open-image.js';
import { mountOptionsFrom, openOptionsFrom, pathFrom } from './library/arguments.js';
import { reworded, speaking } from './library/face.js';
import { OpenDisk } from './library/open-disk.js';
import type { Disk, Mount, MountOptions, OpenOptions } from './library/types.js';
import { partitionInfo } from './tools/contents-info.js';
import type { ImageInfo, PartitionInfo } from './tools/info-report.js';
import { describeImage } from './tools/info.js';
import { readContents } from './volumes/contents.js';

export { ImgmountError };
export type { ErrorCode } from './errors.js';
export type { Disk, Extent, Mount, MountOptions, OpenOptions } from './library/types.js';
export type { ImageInfo, PartitionInfo };

/** Opens an image with its parents, read-write unless `readOnly`, and locks it. */
export function open(path: string, options: OpenOptions = {}): Disk {
  const checked = openOptionsFrom(options);
  const image = speaking(checked.face, () => openImage(pathFrom(path, 'the image'), checked));
  return new OpenDisk(image, checked);
}

/** What `imgmount info --json` prints. A broken chain is a `problem`, not an error. */
export function describe(path: string, options: OpenOptions = {}): ImageInfo {
  const checked = openOptionsFrom(options);
  return speaking(checked.face, () => describeImage(pathFrom(path, 'the image'), checked));
}

/** The MBR or GPT partitions of a disk from `open`; none if its table is missing or damaged. */
export function partitions(disk: Disk): PartitionInfo[] {
  if (!(disk instanceof OpenDisk))
    throw new ImgmountError('invalid-argument', 'partitions() takes a disk from open().');
  const image = OpenDisk.imageOf(disk);
  return readContents(image.engine).partitions.map(partitionInfo);
}

/** Resolves when the raw file is usable. Its daemon is a process of its own, and outlives this one. */
export async function mount(
  image: string,
  mountpoint: string,
  options: MountOptions = {},
): Promise<Mount> {
  const { onNotice = () => undefined, ...rest } = mountOptionsFrom(options);
  const mounted = await mountInBackground(
    pathFrom(image, 'the image'),
    pathFrom(mountpoint, 'the mount point'),
    rest,
    { notify: onNotice },
  ).catch((error: unknown) => {
    throw reworded(error, rest.face);
  });
  const { path, partitionPaths, readOnly } = mounted;
  return { mountpoint: mounted.mountpoint, path, partitionPaths, readOnly };
}

/** Resolves when the image is flushed, closed and unlocked. */
export async function unmount(mountpoint: string): Promise<void> {
  await unmountImage(pathFrom(mountpoint, 'the mount point')).catch((error: unknown) => {
    throw reworded(error, faceOf(undefined, [], []));
  });
}
