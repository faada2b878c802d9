import { posix } from 'node:path';
import { add, given, say } from '../advice.js';
import { fileError, ImgmountError, withRemedies } from '../errors.js';
import { ifPresent } from '../host/paths.js';
import { settingsAmong, withinLimits, type SettingsFile } from '../machines/list.js';
import type { Machine, MachineFile } from '../machines/machine.js';
import { shellQuote } from '../printable.js';
import { cutOff } from '../sources/archive.js';
import { foldCase } from '../sources/names.js';
import type { Container, Located, Source } from '../sources/source.js';
import { descriptionOf, guessDisks, isNamedAsDisk, unlessUnreadable } from './disk-guess.js';
import { wholeOf } from './pieces.js';

/** Which of the disks of an archive or a machine is meant. */
export interface DiskChoice {
  /** As the option `disk` takes it. */
  readonly name: string;
  readonly among: readonly string[];
  /** The disks that are to be opened with it, where it was taken as the first of several. */
  readonly further: readonly string[];
}

export interface Wish {
  readonly disk?: string;
  /** Without `disk`, all disks of the guest are wanted, and the first one now. */
  readonly wantsAll?: boolean;
}

export interface Chosen {
  readonly file: MachineFile;
  readonly choice: DiskChoice;
  /** What is left of the wanted name, for an archive inside this one. */
  readonly rest?: string;
}

interface Offer {
  readonly disks: readonly MachineFile[];
  /** The disks of the guest's present state, if that is known. */
  readonly current: readonly MachineFile[] | undefined;
  /** For the commands that cannot choose a disk. */
  readonly wayOut?: string;
}

const MOST_NAMED_IN_ERROR = 50;

export function chooseInMachine(settings: Located, machine: Machine, wish: Wish): Chosen {
  if (machine.isEncrypted) throw encryptedByVirtualBox(settings);
  const disks = unique(machine.disks ?? machine.files.filter(isNamedAsDisk));
  if (disks.length === 0) throw fileError('unknown-format', settings, 'the machine has no disk.');
  return choose(
    settings,
    { disks, current: disks, wayOut: "You can also name a disk's own file." },
    wish,
  );
}

export function chooseInArchive(container: Container, wish: Wish): Chosen {
  const offer = offerOf(container, wish.disk);
  if (offer.disks.length > 0) return choose(container, offer, wish);
  throw fileError(
    'unknown-format',
    container,
    'it is an archive with no disk in it.',
    say`If it is a disk that starts with an archive, use ${add('format', 'raw')}.`,
  );
}

export function encryptedByVirtualBox(
  file: Pick<Located, 'path'>,
  settings?: Pick<Located, 'path'>,
): Error {
  return fileError(
    'unsupported',
    file,
    `it is encrypted by VirtualBox${settings ? `, as ${settings.path} says` : ''}.`,
    'Decrypt a copy in VirtualBox first, with "VBoxManage encryptmedium" or "encryptvm".',
  );
}

/** Throws unless the chosen disk is there, and can stand on its own or names its parent. */
export function sourceOf(
  { file }: Chosen,
  owner: Pick<Located, 'path'>,
  admit?: (source: Source) => void,
): Source {
  const source = file.source();
  admit?.(source);
  if (file.isEncrypted) throw encryptedByVirtualBox(source, owner);
  if (!file.hasParent || descriptionOf(source)?.parent) return source;
  throw fileError(
    'unsupported',
    owner,
    `${file.name} is a delta disk whose parent only the machine's settings name.`,
    'Import it with a hypervisor.',
  );
}

const unique = (files: readonly MachineFile[]): MachineFile[] => [
  ...new Map(files.map((file) => [file.name, file])).values(),
];

/** The disks of a live machine can be opened without its settings. */
function orByName<Result>(read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof ImgmountError)) throw error;
    throw withRemedies(
      error,
      say`To open one of the archive's images, name it with ${add('disk')}.`,
    );
  }
}

function machinesIn(container: Container, wanted: string | undefined): Machine[] {
  const all = withinLimits(container, settingsAmong(container.files));
  const read = ({ kind, name }: SettingsFile): Machine => kind.read(container, name);
  const [first, ...others] = all;
  if (!first || first.kind.isLive) {
    if (wanted !== undefined) return unlessUnreadable(() => all.map(read)) ?? [];
    return orByName(() => all.map(read)).map((machine) => ({
      ...machine,
      disks: machine.disks?.map((disk) => ({
        ...disk,
        source: () => orByName(() => disk.source()),
      })),
    }));
  }
  // An export may come with further settings for the same disks. Only other disks count.
  const exported = read(first);
  if (!exported.disks) return [exported];
  const known = new Set(exported.disks.map(({ name }) => name));
  const isNew = (disk: MachineFile): boolean =>
    !known.has(disk.name) && ifPresent(() => disk.source()) !== undefined;
  const further = others.flatMap((settings) => {
    const machine = unlessUnreadable(() => read(settings));
    const disks = machine?.disks?.filter(isNew) ?? [];
    return machine && disks.length > 0 ? { ...machine, disks } : [];
  });
  return [exported, ...further];
}

function offerOf(container: Container, wanted: string | undefined): Offer {
  const machines = machinesIn(container, wanted);
  if (machines.length === 0 && !container.isComplete)
    throw cutOff(container, 'the mark of its end is missing');
  if (machines.some(({ isEncrypted }) => isEncrypted)) throw encryptedByVirtualBox(container);
  const stated = unique(machines.flatMap(({ disks }) => disks ?? []));
  const isLive = machines.some((machine) => machine.activity !== undefined);
  // The files of a machine's snapshots can be chosen too.
  const isStated = wanted === undefined || matchOf(stated, wanted);
  if (machines.some(({ disks }) => disks) && (!isLive || (isStated && stated.length > 0)))
    return { disks: stated, current: machines.length === 1 ? stated : undefined };
  const listed = unique(machines.flatMap(({ files }) => files));
  const names = new Set(listed.map(({ name }) => name));
  const others = container.files.filter((name) => !names.has(name));
  const { disks, leaves, hasSnapshots } = guessDisks(container, [
    ...listed,
    ...others.map((name) => ({ name, source: () => container.at(name) })),
  ]);
  const isOneGuest = leaves.length === 1 || (!hasSnapshots && machines.length === 1);
  // Settings name a disk exactly, but a guess may be the first of numbered pieces.
  const whole = (file: MachineFile): MachineFile => ({
    ...file,
    source: () => wholeOf(file.source()),
  });
  return { disks: disks.map(whole), current: isOneGuest ? leaves.map(whole) : undefined };
}

function matchOf(disks: readonly MachineFile[], wanted: string): MachineFile | undefined {
  const tests: ((disk: MachineFile) => boolean)[] = [
    ({ name }) => name === wanted,
    ({ alias }) => alias === wanted,
    ({ name }) => foldCase(posix.basename(name)) === foldCase(wanted),
  ];
  return tests.map((test) => disks.filter(test)).find(({ length }) => length === 1)?.[0];
}

function choose(
  owner: Pick<Located, 'path'>,
  offer: Offer,
  { disk: wanted, wantsAll }: Wish,
): Chosen {
  const { disks, current = [] } = offer;
  const among = disks.map(({ name }) => name);
  const chosen = (file: MachineFile, further: string[] = [], rest?: string): Chosen => ({
    ...{ file, rest },
    choice: { name: file.name, among, further },
  });
  const [only] = disks.length === 1 ? disks : [];
  if (wanted === undefined) {
    const [first, ...further] = only ? [only] : current;
    if (first && (further.length === 0 || wantsAll))
      return chosen(
        first,
        further.map(({ name }) => name),
      );
  } else {
    const match = matchOf(disks, wanted);
    if (match) return chosen(match);
    const outer = disks.find(({ name }) => wanted.startsWith(`${name}/`));
    if (outer) return chosen(outer, [], wanted.slice(outer.name.length + 1));
    if (only && !isNamedAsDisk(only)) return chosen(only, [], wanted);
  }
  const names = among.slice(0, MOST_NAMED_IN_ERROR).map(shellQuote);
  if (among.length > names.length) names.push(`and ${among.length - names.length} more`);
  const problem =
    wanted === undefined
      ? `it holds ${among.length} disks`
      : `${wanted} does not name one of its disks`;
  throw fileError(
    'invalid-argument',
    owner,
    `${problem}: ${names.join(', ')}.`,
    say`Choose one with ${add('disk')}.`,
    say`Give ${given('disk')} one of these.`,
    wanted === undefined && current.length > 1 && say`To show them all, add ${add('volumes')}.`,
    offer.wayOut,
  );
}
