import { posix } from 'node:path';
import { add, given, say } from '../advice.js';
import { fileError, hasCode } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import type { Sample } from '../formats/contract/format.js';
import { formatByExtension } from '../formats/list.js';
import { closesFixedDisk, lastFooter } from '../formats/vhd/footer.js';
import type { HostFile } from '../host/host-file.js';
import { shellQuote } from '../printable.js';
import { foreignKind } from './foreign-files.js';
import { OvaFiles } from './ova-files.js';
import { foldCase } from './places.js';
import { sampleOf, signedFormat } from './probe.js';
import { startsAsTar } from './tar.js';

/** One disk of an archive. Its files are read-only views, valid while the archive is open. */
export interface ArchivedDisk {
  /** As `--disk` takes it. */
  readonly name: string;
  /** The names of all the archive's disks. */
  readonly disks: readonly string[];
  readonly file: HostFile;
  /** Another member, such as an extent or a parent, by the name that the member `from` gives it. */
  member(name: string, from: HostFile): HostFile | undefined;
}

interface Listed {
  readonly name: string;
  readonly diskId?: string;
  readonly hasParent?: boolean;
}

/** Bounds the work where no OVF says which files are disks. Past it, names alone decide. */
const MOST_LOOKED_INTO = 64;
const MOST_NAMED_IN_ERROR = 50;

/** Never throws. */
export function isArchive(sample: Sample): boolean {
  // A fixed VHD starts with its guest's bytes, which may be a tar.
  return startsAsTar(sample.head) && !closesFixedDisk(lastFooter(sample));
}

export function openArchivedDisk(archive: HostFile, disk: string | undefined): ArchivedDisk {
  const files = new OvaFiles(archive);
  const listed = listDisks(files);
  const { name, hasParent } = choose(archive, listed, disk);
  const file = files.open(name);
  const sample = sampleOf(file);
  const foreign = signedFormat(sample, name) ? undefined : foreignKind(sample);
  if (foreign) throw files.needsUnpacking(name, `as ${foreign.kind}`);
  if (hasParent && !descriptionOf(file)?.parent) {
    throw fileError(
      'unsupported',
      archive,
      `${name} is a delta disk whose parent only the OVF names. Import it with a hypervisor.`,
    );
  }
  return {
    name,
    disks: listed.map((other) => other.name),
    file,
    member(path, from) {
      const found = files.find(files.folderOf(from), path);
      return found === undefined ? undefined : files.open(found);
    },
  };
}

function listDisks(files: OvaFiles): Listed[] {
  const { ovf } = files;
  if (ovf?.disks) {
    const disks = ovf.disks.map((disk) => ({ ...disk, name: files.nameOf(disk.file) }));
    return [...new Map(disks.map((disk) => [disk.name, disk])).values()];
  }
  const referenced = ovf?.files.map((file) => files.nameOf(file)) ?? [];
  return guessDisks(files, new Set([...referenced, ...files.names])).map((name) => ({ name }));
}

/** The files that are named or signed as images, less those that are parts of another. */
function guessDisks(files: OvaFiles, names: ReadonlySet<string>): string[] {
  const isNamedAsDisk = (name: string): boolean =>
    /\.(img|raw)(\.gz)?$/i.test(name) ||
    (formatByExtension(name.replace(/\.gz$/i, '')) !== undefined && !/-ctk\.vmdk$/i.test(name));
  const disks = new Set([...names].filter(isNamedAsDisk));
  const parts = new Set<string | undefined>();
  // A descriptor's name is shorter than those of its extents, so it is read before them.
  const likeliest = [...names].sort(
    (a, b) => Number(disks.has(b)) - Number(disks.has(a)) || a.length - b.length,
  );
  let lookedInto = 0;
  for (const name of likeliest) {
    if (parts.has(name)) continue;
    if (lookedInto++ === MOST_LOOKED_INTO) break;
    const description = unlessUnreadable(() => descriptionOf(files.open(name)));
    if (description) disks.add(name);
    for (const part of description?.parts ?? []) {
      const found = files.find(posix.dirname(name), part);
      if (found !== name) parts.add(found);
    }
  }
  return [...names].filter((name) => disks.has(name) && !parts.has(name));
}

function descriptionOf(file: HostFile): Description | undefined {
  return signedFormat(sampleOf(file), file.path)?.describe(file);
}

/** One bad file does not hide the others. Its error comes when it is chosen. */
function unlessUnreadable<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, 'corrupt', 'truncated', 'unsupported', 'not-found')) return undefined;
    throw error;
  }
}

function choose(archive: HostFile, listed: Listed[], wanted: string | undefined): Listed {
  if (listed.length === 0) {
    throw fileError(
      'unknown-format',
      archive,
      'it is a tar archive with no disk in it.',
      say`If it is a disk that starts with a tar, use ${add('format', 'raw')}.`,
    );
  }
  const tests: ((disk: Listed) => boolean)[] =
    wanted === undefined
      ? [() => true]
      : [
          ({ name }) => name === wanted,
          ({ diskId }) => diskId === wanted,
          ({ name }) => foldCase(posix.basename(name)) === foldCase(wanted),
        ];
  const [chosen] =
    tests.map((test) => listed.filter(test)).find(({ length }) => length === 1) ?? [];
  if (chosen) return chosen;
  const names = listed.slice(0, MOST_NAMED_IN_ERROR).map(({ name }) => shellQuote(name));
  if (listed.length > names.length) names.push(`and ${listed.length - names.length} more`);
  const problem =
    wanted === undefined
      ? `it holds ${listed.length} disks`
      : `${wanted} does not name one of its disks`;
  throw fileError(
    'invalid-argument',
    archive,
    `${problem}: ${names.join(', ')}.`,
    say`Choose one with ${add('disk')}.`,
    say`Give ${given('disk')} one of these.`,
  );
}
