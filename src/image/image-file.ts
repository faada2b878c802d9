import { basename } from 'node:path';
import { given, say, USE_FORMAT_RAW } from '../advice.js';
import { fileError } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import type { Format } from '../formats/contract/format.js';
import { formatByExtension, formatNamed, FORMATS, RAW } from '../formats/list.js';
import { HostFile } from '../host/host-file.js';
import { ifPresent } from '../host/paths.js';
import { sourceAt } from '../sources/list.js';
import { glance, type Located, type Source } from '../sources/source.js';
import { chooseDisk, type DiskChoice } from './disk-choice.js';
import { firstOfSeries, ownerOf } from './neighbours.js';
import { Notices } from './notices.js';
import type { ImageOptions } from './options.js';
import { chooseFormat, containerIn, sampleOf, signedFormat } from './probe.js';

/** What is known of an image before its tables or its other files are touched. */
export interface Identified {
  /** Its own bytes, and where its names count from. */
  readonly source: Source;
  /** A resize may replace it. */
  file: HostFile;
  readonly format: Format;
  readonly description: Description;
  /** If what was named holds several files. */
  readonly choice?: DiskChoice;
}

/** One image of a chain, open and locked, whose tables have not been read yet. */
export interface ImageFile extends Located, Identified {
  /** What was named, and gives `path`: `source`, or the container that it was chosen from. */
  readonly entry: Source;
  /** The user gave its path; no image did. */
  readonly named: boolean;
  readonly outside: boolean;
  readonly writable: boolean;
  /** What stores its own file, and each part opened so far. */
  readonly origins: Set<Source>;
}

export interface Selection {
  /** The stated format. */
  readonly format?: string;
  readonly disk?: string;
}

/** Finds the format of an open source, or of the chosen disk if it is a container. */
export function identify(entry: Source, opened: HostFile, selection: Selection): Identified {
  const sample = sampleOf(opened);
  const isRaw = selection.format !== undefined && formatNamed(selection.format) === RAW;
  const container = isRaw ? undefined : containerIn(sample)?.open(entry, opened);
  if (container) {
    const { source, choice } = chooseDisk(container, selection.disk);
    // It holds nothing but the container's own file, so it needs no closing.
    const file = source.open({ writable: false, lock: 'none' });
    const format = chooseFormat(file.path, sampleOf(file), selection.format);
    return { source, file, format, description: format.describe(file), choice };
  }
  if (selection.disk !== undefined)
    throw fileError(
      'invalid-argument',
      entry,
      'it is not an OVA.',
      say`Leave ${given('disk')} out.`,
    );
  const format = chooseFormat(entry.path, sample, selection.format);
  if (format === RAW && !isRaw && /\.ova$/i.test(entry.path)) {
    throw fileError(
      'unknown-format',
      entry,
      'it is not a tar archive, as an OVA is.',
      'Download it again.',
      USE_FORMAT_RAW,
    );
  }
  return { source: entry, file: opened, format, description: format.describe(opened) };
}

/** `identify` without a lock. The result's file is closed. */
export function identifyAtGlance(entry: Source, selection: Selection): Identified {
  return glance(entry, (file) => identify(entry, file, selection));
}

/** Call before the first write. A fixed VHD that is opened as raw is still known by its name. */
export function respectOwner(file: HostFile, format: Format): void {
  if (format.refusesSparseFiles || formatByExtension(file.path)?.refusesSparseFiles)
    file.avoidSparseAttribute();
}

export interface Entry {
  readonly source: Source;
  readonly format: string | undefined;
}

/** What to open for an address that the user gave, which may be a bundle or one part of an image. */
export function entryFor(
  address: string,
  options: Pick<ImageOptions, 'format' | 'onNotice' | 'notices'>,
): Entry {
  const { format: stated } = options;
  const source = sourceAt(address);
  if (source.kind === 'folder') return { source: bundleEntry(source), format: stated };
  if (stated !== undefined && formatNamed(stated) === RAW) return { source, format: stated };
  const sample = glance(source, sampleOf);
  const kind = FORMATS.map((format) => format.partKind?.(basename(address), sample)).find(Boolean);
  const owner = kind ? ownerOf(source) : firstOfSeries(source, sample);
  if (!owner) return { source, format: stated ?? (kind === 'raw' ? 'raw' : undefined) };
  (options.notices ?? new Notices(options)).tell(
    `${address}: it is one part of ${owner.path}, which is opened instead.`,
  );
  return { source: owner.entry, format: stated };
}

export function hasImageSignature(address: string): boolean {
  const sample = ifPresent(() => glance(sourceAt(address), sampleOf));
  return sample !== undefined && (containerIn(sample) ?? signedFormat(sample)) !== undefined;
}

function bundleEntry(folder: Source): Source {
  const inside = folder.places[0].folder(basename(folder.path));
  const name = FORMATS.flatMap(({ entryFile }) => entryFile ?? []).find((entry) =>
    inside.find(entry),
  );
  if (name) return inside.at(name);
  throw fileError('unknown-format', folder, 'it is a folder.', 'Name the disk image inside it.');
}
