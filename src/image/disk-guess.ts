import { hasCode } from '../errors.js';
import type { Description } from '../formats/contract/description.js';
import { formatByExtension } from '../formats/list.js';
import type { MachineFile } from '../machines/machine.js';
import { unpackedName } from '../sources/list.js';
import { candidatesIn, pathUnder } from '../sources/names.js';
import { isFirstPiece, withoutPieceNumber } from '../sources/pieces.js';
import { glance, type Container, type Source } from '../sources/source.js';
import { packingIn, sampleOf, signedFormat } from './probe.js';

/** Bounds the work where no settings say which files are disks. Past it, names alone decide. */
const MOST_LOOKED_INTO = 64;

/** VMware's record of changed blocks, and the later segments of EWF. */
const NO_DISK_OF_ITS_OWN = /(-ctk\.vmdk|\.e(?!01)\d\d)$/i;

export interface Guess {
  readonly disks: readonly MachineFile[];
  /** Those that no other builds on. */
  readonly leaves: readonly MachineFile[];
  /** Some may be two states of one disk. */
  readonly hasSnapshots: boolean;
}

export const isNamedAsRaw = (name: string): boolean => /\.(img|raw|dd)$/i.test(name);

export function isNamedAsDisk(file: MachineFile): boolean {
  const name = unpackedName(file.name);
  return (
    isNamedAsRaw(name) ||
    isFirstPiece(name) ||
    (formatByExtension(name) !== undefined && !NO_DISK_OF_ITS_OWN.test(name))
  );
}

/** The files that are named or signed as images, less those that are parts of another. */
export function guessDisks(container: Container, all: readonly MachineFile[]): Guess {
  const files = withoutLaterPieces(all);
  const disks = new Set(files.filter(isNamedAsDisk));
  const parts = new Set<string>();
  const described = new Map<MachineFile, { source: Source; description: Description }>();
  // A descriptor's name is shorter than those of its extents, so it is read before them.
  const likeliest = files.toSorted(
    (a, b) => Number(disks.has(b)) - Number(disks.has(a)) || a.name.length - b.name.length,
  );
  const namesFrom = (source: Source, names: readonly string[] = []): string[] =>
    names.flatMap((name) => {
      const [found] = candidatesIn(source.places, name);
      return found && found.path !== source.path ? pathUnder(container, found.path) : [];
    });
  let lookedInto = 0;
  for (const file of likeliest) {
    if (parts.has(file.name)) continue;
    if (lookedInto++ === MOST_LOOKED_INTO) break;
    const source = unlessUnreadable(() => file.source());
    if (!source || (source.isPacked && disks.size > 0 && !disks.has(file))) continue;
    const description = unlessUnreadable(() => descriptionOf(source));
    if (!description) continue;
    disks.add(file);
    described.set(file, { source, description });
    for (const name of namesFrom(source, description.parts)) parts.add(name);
  }
  const found =
    disks.size > 0
      ? files.filter((file) => disks.has(file) && !parts.has(file.name))
      : packedAmong(files);
  const children = [...described.values()].filter(({ description }) => description.parent);
  const isParent = (file: MachineFile): boolean =>
    children.some(({ source, description: { parent } }) =>
      parent?.uuid === undefined
        ? namesFrom(source, parent?.names).includes(file.name)
        : parent.uuid === described.get(file)?.description.uuid,
    );
  return {
    disks: found,
    leaves: found.filter((file) => !isParent(file)),
    hasSnapshots: children.length > 0 || lookedInto > MOST_LOOKED_INTO,
  };
}

function withoutLaterPieces(files: readonly MachineFile[]): MachineFile[] {
  const firsts = new Map<string, string>();
  for (const name of files
    .map((file) => file.name)
    .filter(isFirstPiece)
    .sort()
    .reverse())
    firsts.set(withoutPieceNumber(name), name);
  return files.filter(({ name }) => {
    const stem = withoutPieceNumber(name);
    return stem === name || (firsts.get(stem) ?? name) === name;
  });
}

function packedAmong(files: readonly MachineFile[]): MachineFile[] {
  return files
    .slice(0, MOST_LOOKED_INTO)
    .filter((file) => unlessUnreadable(() => packingIn(glance(file.source(), sampleOf))));
}

export function descriptionOf(source: Source): Description | undefined {
  return glance(source, (file) => signedFormat(sampleOf(file), file.path)?.describe(file));
}

/** One bad file does not hide the others. Its error comes when it is chosen. */
export function unlessUnreadable<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, 'corrupt', 'truncated', 'unsupported', 'not-found')) return undefined;
    throw error;
  }
}
