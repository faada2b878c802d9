import { join } from 'node:path';
import { loadCodecs } from '../disk/codecs.js';
import { WritePolicy } from '../disk/write-policy.js';
import { fileError, messageOf } from '../errors.js';
import { serveByKernel } from '../fuse/kernel/index.js';
import { serveByLibfuse } from '../fuse/libfuse.js';
import { RawFile, type Ownership, type Share } from '../fuse/raw-files.js';
import type { TransportName } from '../fuse/transport.js';
import { currentUser, vetFuseAccess } from '../host/fuse-mount.js';
import { freeBytesBeside } from '../host/host-filesystem.js';
import { isLinux } from '../host/libc.js';
import { unthrottledMemoryLimit } from '../host/memory-limit.js';
import { ifPresent, realPathOf } from '../host/paths.js';
import { openImage, type Image } from '../image/open-image.js';
import type { Version } from '../sources/source.js';
import { formatSize } from '../units.js';
import { contentsOf, ownPartitions, type Contents } from '../volumes/contents.js';
import { findVolumes, type VolumeTree } from '../volumes/tree.js';
import { openLog } from './log.js';
import { failureOf, type Message, type Mounted, type MountJob } from './messages.js';

const DISK_NAME = 'disk.raw';
const partitionName = (number: number): string => `part${number}.raw`;

/** One mount from open to close. Ends with `ended`. */
export async function runSession(
  job: MountJob,
  send: (message: Message) => void,
  cutOff: AbortSignal,
): Promise<void> {
  const transport = job.options.transport ?? (isLinux ? 'kernel' : 'libfuse');
  const log = openLog();
  let tell = (message: string): void => send({ kind: 'notice', message });
  try {
    const image = openImage(job.image, {
      ...job.options,
      helperThreads: true,
      onNotice: (message) => tell(message),
    });
    const disk = new WritePolicy(image, (error) => log(messageOf(error, job.options.face)));
    try {
      const tree = image.glancing(() => findVolumes([disk]));
      const contents = contentsOf(tree);
      for (const warning of contents.warnings) tell(`${job.image}: ${warning.replace(/\.$/, '')}.`);
      const { mountpoint, onFile, options } = job;
      if (image.origins.some(({ realPath }) => realPath === mountpoint))
        throw fileError(
          'mount-failed',
          mountpoint,
          'it is part of the image. Choose another mount point.',
        );
      const source = ifPresent(() => realPathOf(job.image)) ?? job.image;
      const request = {
        mountpoint,
        source,
        onFile,
        readOnly: !image.writable,
        allowOther: options.allowOther ?? false,
      };
      vetFuseAccess(request);
      if (image.writable) warnOfMemoryLimit(mountpoint, tell);
      loadCodecs(image.layers.flatMap(({ description }) => description.codec ?? []));
      const serve = transport === 'kernel' ? serveByKernel : serveByLibfuse;
      await serve(
        shareOf(image, disk, tree, job, log),
        request,
        () => {
          tell = log;
          send({ kind: 'ready', mounted: summaryOf(image, contents, job, transport) });
        },
        cutOff,
      );
      send({ kind: 'closing' });
    } finally {
      disk.close();
    }
    send({ kind: 'ended' });
  } catch (error) {
    send({ kind: 'ended', failure: failureOf(error) });
  }
}

function warnOfMemoryLimit(mountpoint: string, tell: (message: string) => void): void {
  const limit = unthrottledMemoryLimit();
  if (limit === undefined) return;
  tell(
    `${mountpoint}: this control group (version 1) has ${formatSize(limit)}. A loop-mounted guest's ` +
      'unwritten data can fill that and stall the daemon. Mount the guest with -o sync, or raise the limit.',
  );
}

function shareOf(
  image: Image,
  disk: WritePolicy,
  tree: VolumeTree,
  { options }: MountJob,
  log: Share['log'],
): Share {
  const stats = image.origins.map((origin) => ({ ...origin.version(), kind: origin.kind }));
  const ownership = ownershipOf(stats, image.writable, options.allowOther);
  const slices = (options.partitions ? ownPartitions(tree) : []).map(
    (volume) => new RawFile(`${volume.name}.raw`, volume.disk, { ...ownership }, log),
  );
  const [top] = image.layers;
  return {
    disk,
    files: [new RawFile(DISK_NAME, disk, ownership, log), ...slices],
    folder: { ...currentUser(), mode: options.allowOther ? 0o755 : 0o700 },
    uncached: slices.length > 0 || Boolean(options.forceShare),
    writeback: options.cache === 'writeback',
    usedBytes: stats.reduce(
      (sum, file) => sum + (file.kind === 'file' ? file.usedBytes : image.size),
      0,
    ),
    face: options.face,
    freeBytes: () => (image.writable ? freeBytesBeside(top.file.descriptor(), top.realPath) : 0),
    log,
  };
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

function summaryOf(
  image: Image,
  contents: Contents,
  job: MountJob,
  transport: TransportName,
): Mounted {
  const { mountpoint } = job;
  const shown = job.options.partitions ? contents.partitions : [];
  return {
    mountpoint,
    path: job.onFile ? mountpoint : join(mountpoint, DISK_NAME),
    size: image.size,
    readOnly: !image.writable,
    transport,
    hasOverlay: image.hasOverlay,
    chain: image.layers.map(({ path, format, description }) => ({
      path,
      format: format.name,
      variant: description.variant,
    })),
    contents,
    partitionPaths: Object.fromEntries(
      shown.map(({ number }) => [number, join(mountpoint, partitionName(number))]),
    ),
  };
}
