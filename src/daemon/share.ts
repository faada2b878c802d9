import { pacingOf } from '../disk/write-policy.js';
import { RawFile, type Ownership, type Share } from '../fuse/raw-files.js';
import { currentUser } from '../host/fuse-mount.js';
import { Disks } from '../image/disks.js';
import { Image } from '../image/open-image.js';
import type { Version } from '../sources/source.js';
import type { VolumeTree } from '../volumes/tree.js';
import type { OpenVolume, Volume } from '../volumes/volume.js';
import type { GuestFile } from './guest-files.js';
import type { MountOptions } from './messages.js';

export const fileNameOf = ({ name }: Pick<Volume, 'name'>): string => `${name}.raw`;

/** The volumes that get a file. */
export function shownOf({ volumes }: VolumeTree, options: MountOptions): OpenVolume[] {
  const isPartitionOfImage = ({ partition, members: [member] }: Volume): boolean =>
    partition !== undefined &&
    member !== undefined &&
    (member.members.length === 0 || isPartitionOfImage(member));
  const mirrored = options.partitions
    ? volumes.flatMap(({ mirroredPartitions = [] }) => mirroredPartitions)
    : [];
  return [...volumes, ...mirrored].filter(
    (volume): volume is OpenVolume =>
      volume.disk !== undefined &&
      (volume.members.length === 0 ||
        Boolean(options.volumes) ||
        (Boolean(options.partitions) && isPartitionOfImage(volume))),
  );
}

export function shareOf(
  { images, paced }: Disks,
  shown: readonly OpenVolume[],
  guestFiles: readonly GuestFile[],
  options: MountOptions,
  log: Share['log'],
): Share {
  const stored = images.flatMap((image) =>
    image.origins.map((origin) => {
      const version = origin.version();
      return origin.kind === 'file' ? version : { ...version, usedBytes: image.size };
    }),
  );
  const top = images.find(({ writable }) => writable)?.layers[0];
  return {
    disk: pacingOf([...paced, ...guestFiles.flatMap(({ trial }) => trial ?? [])]),
    files: [
      ...shown.map((volume) => {
        // What was encrypted is for the user who had the key, whoever may read the image.
        const mayShare = options.allowOther && !isDecrypted(volume, images);
        const ownership = ownershipOf(stored, volume.disk.writable, mayShare);
        return new RawFile(fileNameOf(volume), volume.disk, ownership, log);
      }),
      ...guestFiles.map(
        (file) => new RawFile(fileNameOf(file), file.disk, ownershipOf(stored, true), log),
      ),
    ],
    folder: { ...currentUser(), mode: options.allowOther ? 0o755 : 0o700 },
    uncached: shown.length > 1 || guestFiles.length > 0 || Boolean(options.forceShare),
    writeback: options.cache === 'writeback',
    usedBytes: stored.reduce((sum, { usedBytes }) => sum + usedBytes, 0),
    face: options.face,
    freeBytes: () => top?.file.freeBytes(top.realPath) ?? 0,
    log,
  };
}

function isDecrypted(volume: Volume, images: readonly Image[]): boolean {
  const beneath = new Set([volume]);
  for (const { members } of beneath) for (const member of members) beneath.add(member);
  return (
    [...beneath].some(({ type }) => type === 'crypt') ||
    images.some(({ layers }) => layers.some(({ description }) => description.encrypted))
  );
}

/** Other users get no more than every file of the image gives them. */
function ownershipOf(stats: readonly Version[], writable: boolean, allowOther = false): Ownership {
  const user = currentUser();
  const gid = allowOther ? (stats[0]?.gid ?? user.gid) : user.gid;
  const shared = stats.reduce(
    (mode, file) => mode & file.mode & (file.gid === gid ? 0o066 : 0o006),
    allowOther ? 0o066 : 0,
  );
  return { uid: user.uid, gid, mode: (0o600 | shared) & (writable ? 0o666 : 0o444) };
}
