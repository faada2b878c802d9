import { posix } from 'node:path';
import { add, given, say } from '../advice.js';
import { fileError, hasCode } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import { formatByExtension } from '../formats/list.js';
import { machineIn } from '../machines/list.js';
import type { MachineFile } from '../machines/machine.js';
import { shellQuote } from '../printable.js';
import { cutOff, needsUnpacking } from '../sources/archive.js';
import { candidatesIn, foldCase, pathUnder } from '../sources/names.js';
import { glance, type Container, type Source } from '../sources/source.js';
import { foreignKind } from './foreign-files.js';
import { sampleOf, signedFormat } from './probe.js';

/** Which of a container's disks is meant. */
export interface DiskChoice {
  /** As the option `disk` takes it. */
  readonly name: string;
  readonly among: readonly string[];
}

/** Bounds the work where no settings say which files are disks. Past it, names alone decide. */
const MOST_LOOKED_INTO = 64;
const MOST_NAMED_IN_ERROR = 50;

export function chooseDisk(
  container: Container,
  wanted: string | undefined,
): { source: Source; choice: DiskChoice } {
  const disks = disksIn(container);
  const chosen = choose(container, disks, wanted);
  const { name } = chosen;
  const source = chosen.source();
  const sample = glance(source, sampleOf);
  const foreign = signedFormat(sample, name) ? undefined : foreignKind(sample);
  if (foreign) throw needsUnpacking(container, name, `as ${foreign.kind}`);
  if (chosen.hasParent && !descriptionOf(source)?.parent) {
    throw fileError(
      'unsupported',
      container,
      `${name} is a delta disk whose parent only the machine's settings name.`,
      'Import it with a hypervisor.',
    );
  }
  return { source, choice: { name, among: disks.map((disk) => disk.name) } };
}

function disksIn(container: Container): MachineFile[] {
  const machine = machineIn(container, container.files);
  if (!machine && !container.isComplete) throw cutOff(container, 'the mark of its end is missing');
  const listed = new Map((machine?.disks ?? machine?.files ?? []).map((file) => [file.name, file]));
  if (machine?.disks) return [...listed.values()];
  const others = container.files.filter((name) => !listed.has(name));
  return guessDisks(container, [
    ...listed.values(),
    ...others.map((name) => ({ name, source: () => container.at(name) })),
  ]);
}

/** VMware's record of changed blocks, and the later segments of EWF. */
const NO_DISK_OF_ITS_OWN = /(-ctk\.vmdk|\.e(?!01)\d\d)$/i;

/** The files that are named or signed as images, less those that are parts of another. */
function guessDisks(container: Container, files: readonly MachineFile[]): MachineFile[] {
  const isNamedAsDisk = ({ name }: MachineFile): boolean =>
    /\.(img|raw)(\.gz)?$/i.test(name) ||
    (formatByExtension(name.replace(/\.gz$/i, '')) !== undefined && !NO_DISK_OF_ITS_OWN.test(name));
  const disks = new Set(files.filter(isNamedAsDisk));
  const parts = new Set<string>();
  // A descriptor's name is shorter than those of its extents, so it is read before them.
  const likeliest = files.toSorted(
    (a, b) => Number(disks.has(b)) - Number(disks.has(a)) || a.name.length - b.name.length,
  );
  let lookedInto = 0;
  for (const file of likeliest) {
    if (parts.has(file.name)) continue;
    if (lookedInto++ === MOST_LOOKED_INTO) break;
    const source = unlessUnreadable(() => file.source());
    const description = source && unlessUnreadable(() => descriptionOf(source));
    if (!source || !description) continue;
    disks.add(file);
    for (const part of description.parts ?? []) {
      const [found] = candidatesIn(source.places, part);
      if (found && found.path !== source.path) parts.add(pathUnder(container, found.path));
    }
  }
  return files.filter((file) => disks.has(file) && !parts.has(file.name));
}

function descriptionOf(source: Source): Description | undefined {
  return glance(source, (file) => signedFormat(sampleOf(file), file.path)?.describe(file));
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

function choose(
  archive: Container,
  listed: MachineFile[],
  wanted: string | undefined,
): MachineFile {
  if (listed.length === 0) {
    throw fileError(
      'unknown-format',
      archive,
      'it is an archive with no disk in it.',
      say`If it is a disk that starts with an archive, use ${add('format', 'raw')}.`,
    );
  }
  const tests: ((disk: MachineFile) => boolean)[] =
    wanted === undefined
      ? [() => true]
      : [
          ({ name }) => name === wanted,
          ({ alias }) => alias === wanted,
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
