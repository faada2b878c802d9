import { USE_FORMAT_RAW } from '../advice.js';
import { fileError } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import type { Format } from '../formats/contract/format.js';
import { formatByExtension, formatNamed, RAW } from '../formats/list.js';
import type { HostFile } from '../host/host-file.js';
import { glance, type Located, type Source } from '../sources/source.js';
import type { DiskChoice } from './disk-choice.js';
import { chooseFormat } from './probe.js';
import { closeInner, unwrap } from './unwrap.js';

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
  /** What was opened inside the named file, outermost first. Unless empty, it ends with `file`. */
  readonly inner: readonly HostFile[];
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

export const statesRaw = ({ format }: Selection): boolean =>
  format !== undefined && formatNamed(format) === RAW;

/** Finds the format of an open source, or of the disk inside it. The caller closes `inner`. */
export function identify(entry: Source, opened: HostFile, selection: Selection): Identified {
  const isRaw = statesRaw(selection);
  const { name, sample, ...found } = unwrap(entry, opened, selection.disk, isRaw);
  try {
    const format = chooseFormat(found.file.path, sample, selection.format, name);
    if (format === RAW && !isRaw && /\.ova$/i.test(name)) {
      throw fileError(
        'unknown-format',
        found.source,
        'it is not a tar archive, as an OVA is.',
        'Download it again.',
        USE_FORMAT_RAW,
      );
    }
    return { ...found, format, description: format.describe(found.file) };
  } catch (error) {
    closeInner(found);
    throw error;
  }
}

/** `identify` without a lock. The result's files are closed. */
export function identifyAtGlance(entry: Source, selection: Selection): Identified {
  return glance(entry, (file) => {
    const identified = identify(entry, file, selection);
    closeInner(identified);
    return identified;
  });
}

/** Call before the first write. A fixed VHD that is opened as raw is still known by its name. */
export function respectOwner(file: HostFile, format: Format): void {
  if (format.refusesSparseFiles || formatByExtension(file.path)?.refusesSparseFiles)
    file.avoidSparseAttribute();
}
