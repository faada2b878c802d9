import { USE_FORMAT_RAW } from '../advice.js';
import { fileError } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import type { Format, Sample } from '../formats/contract/format.js';
import { formatByExtension, RAW } from '../formats/list.js';
import type { HostFile } from '../host/host-file.js';
import type { MachineAt } from '../machines/machine.js';
import { glance, type Located, type Source } from '../sources/source.js';
import type { DiskChoice } from './disk-choice.js';
import { chooseFormat, packingIn, sampleOf, signedFormat } from './probe.js';
import { closeInner, isRaw, unwrap, type Selection } from './unwrap.js';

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
  /** Its descriptor is lost, and was made up from its parts. */
  readonly isRebuilt?: boolean;
}

/** One image of a chain, open and locked, whose tables have not been read yet. */
export interface ImageFile extends Located, Identified {
  /** What was named, and gives `path`: `source`, or the container that it was chosen from. */
  readonly entry: Source;
  /** The user gave its path; no image did. */
  readonly named: boolean;
  readonly outside: boolean;
  /** If what was named is a machine. */
  readonly ofMachine?: DiskChoice;
  /** The machine that was named, if this is its disk or a parent of that. */
  readonly namedBy?: MachineAt;
  readonly writable: boolean;
  /** What stores its own file, and each part opened so far. */
  readonly origins: Set<Source>;
}

const PACKED_NAME = /\.(zip|gz|xz|zst|bz2|tar|tgz|box|xva)$/i;

const hasBootSignature = ({ head }: Sample): boolean => head.toString('hex', 510, 512) === '55aa';

/** Finds the format of an open source, or of the disk inside it. The caller closes `inner`. */
export function identify(entry: Source, opened: HostFile, selection: Selection): Identified {
  const { name, sample, stated, ...found } = unwrap(entry, opened, selection);
  try {
    const format = chooseFormat(found.file.path, sample, stated, name);
    if (format === RAW && !isRaw(stated) && /\.ova$/i.test(name)) {
      throw fileError(
        'unknown-format',
        found.source,
        'it is not a tar archive, as an OVA is.',
        'Download it again.',
        USE_FORMAT_RAW,
      );
    }
    // Some browsers unpack a download and keep its name, so a boot sector speaks for the file.
    if (format === RAW && !isRaw(stated) && PACKED_NAME.test(name) && !hasBootSignature(sample)) {
      throw fileError(
        'unknown-format',
        found.source,
        'it is named as an archive or a compressed file, but does not start as one. It may be damaged, or the last part of a split archive.',
        'Download it again, or join its parts.',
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

/** For the gate. An archive of anything is no image; an appliance's disk with a header is. */
export function hasImageHeader(source: Source, selection: Selection): boolean {
  const sample = glance(source, sampleOf);
  if (!packingIn(sample)) return signedFormat(sample) !== undefined;
  return identifyAtGlance(source, selection).format !== RAW;
}

/** Call before the first write. A fixed VHD that is opened as raw is still known by its name. */
export function respectOwner(file: HostFile, format: Format): void {
  if (format.refusesSparseFiles || formatByExtension(file.path)?.refusesSparseFiles)
    file.avoidSparseAttribute();
}
