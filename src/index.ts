// Whatever is exported here stays for ever. docs/library.md describes it, and a test pins the list.
import { faceOf } from './advice.js';
import { withKeychain } from './crypto/given-keys.js';
import { mountInBackground } from './daemon/launch.js';
import { unmountImage } from './daemon/unmount.js';
import { ImgmountError } from './errors.js';
import { mountOptionsFrom, openOptionsFrom, pathFrom } from './library/arguments.js';
import { reworded, speaking } from './library/face.js';
import { OpenDisk } from './library/open-disk.js';
import { OpenGuest } from './library/open-guest.js';
import type { Disk, Mount, MountOptions, OpenOptions } from './library/types.js';
import { partitionInfo } from './tools/contents-info.js';
import type { ImageInfo, PartitionInfo } from './tools/info-report.js';
import { describeImage } from './tools/info.js';
import { volumeInfos, volumeNamed } from './volumes/report.js';
import type { VolumeInfo } from './volumes/volume-info.js';

export { ImgmountError };
export type { ErrorCode } from './errors.js';
export type { Disk, Extent, Mount, MountOptions, OpenOptions } from './library/types.js';
export type { ImageInfo, PartitionInfo, VolumeInfo };

/** Opens an image with its parents, read-write unless `readOnly`, and locks it. */
export function open(path: string, options: OpenOptions = {}): Disk {
  const checked = openOptionsFrom(options);
  return speaking(
    checked.face,
    () => new OpenDisk(new OpenGuest(pathFrom(path, 'the image'), checked)),
  );
}

/** What `imgmount info --json` prints. A broken chain is a `problem`, not an error. */
export function describe(path: string, options: OpenOptions = {}): ImageInfo {
  const checked = openOptionsFrom(options);
  return speaking(checked.face, () =>
    describeImage(pathFrom(path, 'the image'), withKeychain(checked)),
  );
}

/** The partitions of a disk from `open`; none if its table is missing or damaged. */
export function partitions(disk: Disk): PartitionInfo[] {
  return OpenDisk.withGuest(disk, 'partitions', ({ contents }) =>
    contents.partitions.map(partitionInfo),
  );
}

/** The disks that `open` opened, and all that they hold, as they were at the first such call. */
export function volumes(disk: Disk): VolumeInfo[] {
  return OpenDisk.withGuest(disk, 'volumes', ({ tree, face }) => volumeInfos(tree, face));
}

/** One of `volumes`, by its name or alias. It is usable until it or `disk` is closed. */
export function openVolume(disk: Disk, name: string): Disk {
  return OpenDisk.withGuest(disk, 'openVolume', (guest) => {
    const infos = volumeInfos(guest.tree, guest.face);
    const index = infos.indexOf(volumeNamed(guest.path, infos, String(name)));
    return new OpenDisk(guest, guest.tree.volumes[index]?.disk);
  });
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
  const { path, partitionPaths, volumePaths, readOnly } = mounted;
  return { mountpoint: mounted.mountpoint, path, partitionPaths, volumePaths, readOnly };
}

/** Resolves when the image is flushed, closed and unlocked. */
export async function unmount(mountpoint: string): Promise<void> {
  await unmountImage(pathFrom(mountpoint, 'the mount point')).catch((error: unknown) => {
    throw reworded(error, faceOf(undefined, [], []));
  });
}
