import { join } from 'node:path';
import { add, say, worded } from '../advice.js';
import { withKeychain } from '../crypto/given-keys.js';
import { Keychain, type Asker } from '../crypto/keychain.js';
import { loadCodecs } from '../disk/codecs.js';
import { fileError, messageOf } from '../errors.js';
import { serveByKernel } from '../fuse/kernel/index.js';
import { serveByLibfuse } from '../fuse/libfuse.js';
import type { TransportName } from '../fuse/transport.js';
import { vetFuseAccess } from '../host/fuse-mount.js';
import { isLinux } from '../host/libc.js';
import { unthrottledMemoryLimit } from '../host/memory-limit.js';
import { ifPresent, realPathOf } from '../host/paths.js';
import { Disks, openDisks } from '../image/disks.js';
import { Image } from '../image/open-image.js';
import { printable } from '../printable.js';
import { formatSize } from '../units.js';
import { contentsOf, ownPartitions } from '../volumes/contents.js';
import { volumeInfos } from '../volumes/report.js';
import { findVolumes, type VolumeTree } from '../volumes/tree.js';
import type { OpenVolume, Volume } from '../volumes/volume.js';
import { guestFilesOf, refuseIfChangesWereLost, type GuestFile } from './guest-files.js';
import { openLog } from './log.js';
import {
  failureOf,
  type Message,
  type Mounted,
  type MountJob,
  type MountOptions,
  type Notify,
} from './messages.js';
import { fileNameOf, shareOf, shownOf } from './share.js';

/** One mount from open to close. Ends with `ended`. */
export async function runSession(
  job: MountJob,
  send: (message: Message) => void,
  cutOff: AbortSignal,
  asker: Asker,
): Promise<void> {
  const { mountpoint, onFile } = job;
  const options = withKeychain(job.options, asker);
  const transport = options.transport ?? (isLinux ? 'kernel' : 'libfuse');
  const log = openLog();
  let tell = (message: string): void => send({ kind: 'notice', message });
  try {
    const onError = (error: unknown): void => log(messageOf(error, options.face));
    const disks = openDisks(
      job.image,
      {
        ...options,
        helperThreads: true,
        severalDisks: options.volumes ? 'of-archives-too' : 'of-machines',
        onNotice: (message) => tell(message),
      },
      onError,
    );
    try {
      const { images } = disks;
      if (images.some(({ origins }) => origins.some(({ realPath }) => realPath === mountpoint)))
        throw fileError(
          'mount-failed',
          mountpoint,
          'it is part of the image.',
          'Choose another mount point.',
        );
      tellOfFurtherDisks(job, images, tell);
      const source = ifPresent(() => realPathOf(job.image)) ?? job.image;
      const readOnly = !images.some(({ writable }) => writable);
      const request = {
        mountpoint,
        source,
        onFile,
        readOnly: readOnly && !job.guest,
        allowOther: options.allowOther ?? false,
      };
      vetFuseAccess(request);
      const tree = treeOf(disks, job, options, tell);
      const guestFiles = job.guest ? guestFilesOf(job, tree, tell, onError) : [];
      const shown = job.guest ? [] : shownOf(tree, options);
      if (!readOnly) warnOfMemoryLimit(mountpoint, tell);
      loadCodecs(
        images.flatMap(({ layers }) =>
          layers.flatMap(({ description }) => description.codec ?? []),
        ),
      );
      const serve = transport === 'kernel' ? serveByKernel : serveByLibfuse;
      const onReady = (): void => {
        tell = log;
        send({
          kind: 'ready',
          mounted: summaryOf(images[0], tree, shown, guestFiles, job, transport),
        });
      };
      await serve(shareOf(disks, shown, guestFiles, options, log), request, onReady, cutOff);
      send({ kind: 'closing' });
    } finally {
      disks.close();
    }
    if (job.guest) refuseIfChangesWereLost(job.image, disks);
    send({ kind: 'ended' });
  } catch (error) {
    send({ kind: 'ended', failure: failureOf(error) });
  }
}

function tellOfFurtherDisks(job: MountJob, images: Disks['images'], tell: Notify): void {
  const { name, further = [] } = images[0].base.ofMachine ?? images[0].base.choice ?? {};
  if (further.length === 0) return;
  if (job.onFile)
    throw fileError(
      'mount-failed',
      job.mountpoint,
      `${job.image} has several disks, so it needs a directory. Give one.`,
      say`To show one disk alone, use ${add('disk')}.`,
    );
  const files = further.map((disk, index) => `disk${index + 2} is ${disk}`);
  if (!job.guest) tell(printable(`${job.image}: disk is ${name}, ${files.join(', ')}.`));
}

/** Without `volumes`, what is encrypted is only listed, and nobody is asked for a key. */
function treeOf(
  disks: Disks,
  { image, guest }: MountJob,
  options: MountOptions & { keys: Keychain },
  tell: Notify,
): VolumeTree {
  const keys = options.volumes ? options.keys : undefined;
  const tree = disks.glancing(() => findVolumes(disks.paced, { keys }));
  for (const warning of tree.warnings) tell(`${image}: ${warning.replace(/\.$/, '')}.`);
  for (const { name, problem } of options.volumes ? tree.volumes : []) {
    if (problem) tell(`${image}: ${name} is not shown: ${worded(problem, options.face)}`);
  }
  options.keys.refuseUnusedKeys(
    !options.volumes && say`To unlock the guest's own volumes, add ${add('volumes')}.`,
  );
  if (!guest && disks.images.some(({ writable }) => writable)) {
    for (const volume of shownOf(tree, options)) {
      if (volume.readOnlyReason)
        tell(`${image}: ${fileNameOf(volume)} is read-only: ${volume.readOnlyReason}.`);
    }
  }
  return tree;
}

function warnOfMemoryLimit(mountpoint: string, tell: (message: string) => void): void {
  const limit = unthrottledMemoryLimit();
  if (limit === undefined) return;
  tell(
    `${mountpoint}: this control group (version 1) has ${formatSize(limit)}. A loop-mounted guest's ` +
      'unwritten data can fill that and stall the daemon. Mount the guest with -o sync, or raise the limit.',
  );
}

function summaryOf(
  image: Image,
  tree: VolumeTree,
  shown: readonly OpenVolume[],
  guestFiles: readonly GuestFile[],
  { mountpoint, onFile, options }: MountJob,
  transport: TransportName,
): Mounted {
  const pathOf = (volume: Pick<Volume, 'name'>): string =>
    onFile ? mountpoint : join(mountpoint, fileNameOf(volume));
  const pathsOf = (files: readonly GuestFile[]): Record<string, string> =>
    Object.fromEntries(files.map((file) => [file.volume.name, pathOf(file)]));
  const partitions = ownPartitions(tree).filter((volume) => shown.includes(volume));
  return {
    mountpoint,
    path: pathOf({ name: 'disk' }),
    size: image.size,
    readOnly: !image.writable,
    transport,
    hasOverlay: image.hasOverlay,
    chain: image.layers.map(({ path, format, description }) => ({
      path,
      format: format.name,
      variant: description.variant,
    })),
    contents: contentsOf(tree),
    partitionPaths: Object.fromEntries(
      partitions.map((volume) => [volume.partition.number, pathOf(volume)]),
    ),
    volumes: volumeInfos(tree, options.face),
    volumePaths: {
      ...Object.fromEntries(shown.map((volume) => [volume.name, pathOf(volume)])),
      ...pathsOf(guestFiles.filter(({ trial }) => !trial)),
    },
    trialPaths: pathsOf(guestFiles.filter(({ trial }) => trial)),
  };
}
