import * as fs from 'node:fs';
import { basename } from 'node:path';
import { given, say, USE_FORMAT_RAW, USE_OVERLAY, USE_READ_ONLY } from '../advice.js';
import { fileError } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import type { Format, Sample } from '../formats/contract/format.js';
import { formatByExtension, formatNamed, FORMATS, RAW } from '../formats/list.js';
import { isReadOnlyDevice } from '../host/block-devices.js';
import type { HostFile } from '../host/host-file.js';
import { exists, hostPath, ifPresent } from '../host/paths.js';
import { withPinned, type PinnedPath } from '../host/pinned-path.js';
import { shellQuote } from '../printable.js';
import { glance, ownerOf } from './neighbours.js';
import { Notices } from './notices.js';
import type { ImageOptions } from './options.js';
import { isArchive, openArchivedDisk, type ArchivedDisk } from './ova.js';
import type { Located } from './places.js';
import { chooseFormat, sampleOf, signedFormat } from './probe.js';

/** What is known of an image before its tables or its other files are touched. */
export interface Identified {
  readonly file: HostFile;
  readonly format: Format;
  readonly description: Description;
  readonly archived: ArchivedDisk | undefined;
}

export interface Selection {
  /** The stated format. */
  readonly format?: string;
  readonly disk?: string;
}

/** Finds the format of a file, or of the chosen disk if the file is an archive. */
export function recognise(
  hostFile: HostFile,
  selection: Selection,
): Omit<Identified, 'description'> {
  let sample = sampleOf(hostFile);
  const isRaw = selection.format !== undefined && formatNamed(selection.format) === RAW;
  const archived =
    !isRaw && isArchive(sample) ? openArchivedDisk(hostFile, selection.disk) : undefined;
  if (!archived && selection.disk !== undefined) {
    throw fileError(
      'invalid-argument',
      hostFile,
      'it is not an OVA.',
      say`Leave ${given('disk')} out.`,
    );
  }
  const file = archived?.file ?? hostFile;
  if (archived) sample = sampleOf(file);
  else if (
    selection.format === undefined &&
    /\.ova$/i.test(file.path) &&
    chooseFormat(file.path, sample, undefined) === RAW
  ) {
    throw fileError(
      'unknown-format',
      file,
      'it is not a tar archive, as an OVA is. Download it again.',
      USE_FORMAT_RAW,
    );
  }
  return { file, format: chooseFormat(file.path, sample, selection.format), archived };
}

export function identify(hostFile: HostFile, selection: Selection): Identified {
  const recognised = recognise(hostFile, selection);
  return { ...recognised, description: recognised.format.describe(recognised.file) };
}

/** Call before the first write. A fixed VHD that is opened as raw is still known by its name. */
export function respectOwner(file: HostFile, format: Format): void {
  if (format.refusesSparseFiles || formatByExtension(file.path)?.refusesSparseFiles)
    file.avoidSparseAttribute();
}

export interface Entry {
  readonly path: string;
  readonly format: string | undefined;
}

/** The file to open for a path that the user gave, which may be a bundle or one part of an image. */
export function entryFor(
  path: string,
  options: Pick<ImageOptions, 'format' | 'onNotice' | 'notices'>,
): Entry {
  const { format: stated } = options;
  return withPinned(path, (pinned) => {
    if (pinned.stats.isDirectory()) return { path: bundleEntry(pinned), format: stated };
    if (stated !== undefined && formatNamed(stated) === RAW) return { path, format: stated };
    const kind = partKindOf(pinned, glance(pinned, sampleOf));
    const owner = kind && ownerOf(pinned);
    if (!owner) return { path, format: stated ?? (kind === 'raw' ? 'raw' : undefined) };
    (options.notices ?? new Notices(options)).tell(
      `${path}: it is one part of ${owner.path}, which is opened instead.`,
    );
    return { path: owner.path, format: stated };
  });
}

export function hasImageSignature(path: string): boolean {
  const sample = ifPresent(() => withPinned(path, (pinned) => glance(pinned, sampleOf)));
  return sample !== undefined && (isArchive(sample) || signedFormat(sample) !== undefined);
}

function partKindOf({ path }: Located, sample: Sample): 'raw' | 'structured' | undefined {
  return FORMATS.map((format) => format.partKind?.(basename(path), sample)).find(Boolean);
}

function bundleEntry(folder: PinnedPath): string {
  const entries = FORMATS.flatMap(({ entryFile }) =>
    entryFile ? `${folder.path.replace(/\/+$/, '')}/${entryFile}` : [],
  );
  const entry = entries.find((path) => exists(path));
  if (entry) return entry;
  throw fileError('unknown-format', folder, 'it is a folder. Name the disk image inside it.');
}

/** Root may write anything, but a file without write bits was protected on purpose. */
export function whyNotWritable(pinned: PinnedPath): string | undefined {
  try {
    if ((pinned.stats.mode & 0o222n) === 0n) return `the file is write-protected.`;
    fs.accessSync(hostPath(pinned.realPath), fs.constants.W_OK);
    if (pinned.stats.isBlockDevice() && isReadOnlyDevice(pinned.stats))
      return `the device is read-only.`;
    return undefined;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EROFS'
      ? `it is on a read-only filesystem.`
      : `you have no permission to write it.`;
  }
}

export function refuseIfVmwareLocked({ path, realPath }: Located): void {
  const lock = [`${path}.lck`, `${realPath}.lck`].find((name) => exists(name));
  if (lock === undefined) return;
  throw fileError(
    'in-use',
    path,
    `VMware's lock ${lock} lies beside it, so its VM may be running.`,
    'Shut the VM down first.',
    USE_READ_ONLY,
    USE_OVERLAY,
    `If it is not running, remove the lock: rm -r ${shellQuote(lock)}`,
  );
}
