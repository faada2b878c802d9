import { posix } from 'node:path';
import { add, given, say } from '../advice.js';
import { fileError, hasCode } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import { formatByExtension } from '../formats/list.js';
import { machineIn } from '../machines/list.js';
import type { MachineFile } from '../machines/machine.js';
import { shellQuote } from '../printable.js';
import { cutOff } from '../sources/archive.js';
import { unpackedName } from '../sources/list.js';
import { candidatesIn, foldCase, pathUnder } from '../sources/names.js';
import { glance, type Container, type Source } from '../sources/source.js';
import { packingIn, sampleOf, signedFormat } from './probe.js';

/** Which of a container's disks is meant. */
export interface DiskChoice {
  /** As the option `disk` takes it. */
  readonly name: string;
  readonly among: readonly string[];
}

/** Bounds the work where no settings say which files are disks. Past it, names alone decide. */
const MOST_LOOKED_INTO = 64;
const MOST_NAMED_IN_ERROR = 50;

export interface Chosen {
  readonly source: Source;
  readonly choice: DiskChoice;
  /** What is left of the wanted name, for an archive inside this one. */
  readonly rest: string | undefined;
}

export const isNamedAsRaw = (name: string): boolean => /\.(img|raw|dd)$/i.test(name);

export function chooseDisk(container: Container, wanted: string | undefined): Chosen {
  const disks = disksIn(container);
  const outer = disks.find(({ name }) => wanted?.startsWith(`${name}/`));
  const [only] = disks.length === 1 && !isNamedAsDisk(disks[0] as MachineFile) ? disks : [];
  const passesOn = only && wanted !== only.name && wanted !== only.alias;
  const chosen = outer ?? (passesOn ? only : choose(container, disks, wanted));
  const { name } = chosen;
  const rest = outer ? wanted?.slice(name.length + 1) : passesOn ? wanted : undefined;
  const source = chosen.source();
  if (chosen.hasParent && !descriptionOf(source)?.parent) {
    throw fileError(
      'unsupported',
      container,
      `${name} is a delta disk whose parent only the machine's settings name.`,
      'Import it with a hypervisor.',
    );
  }
  return { source, rest, choice: { name, among: disks.map((disk) => disk.name) } };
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

function isNamedAsDisk(file: MachineFile): boolean {
  const name = unpackedName(file.name);
  return (
    isNamedAsRaw(name) || (formatByExtension(name) !== undefined && !/-ctk\.vmdk$/i.test(name))
  );
}

/** The files that are named or signed as images, less those that are parts of another. */
function guessDisks(container: Container, files: readonly MachineFile[]): MachineFile[] {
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
    if (source?.isPacked && disks.size > 0 && !disks.has(file)) continue;
    const description = source && unlessUnreadable(() => descriptionOf(source));
    if (!source || !description) continue;
    disks.add(file);
    for (const part of description.parts ?? []) {
      const [found] = candidatesIn(source.places, part);
      if (found && found.path !== source.path) parts.add(pathUnder(container, found.path));
    }
  }
  if (disks.size === 0) return packedAmong(files);
  return files.filter((file) => disks.has(file) && !parts.has(file.name));
}

function packedAmong(files: readonly MachineFile[]): MachineFile[] {
  return files
    .slice(0, MOST_LOOKED_INTO)
    .filter((file) => unlessUnreadable(() => packingIn(glance(file.source(), sampleOf))));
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
