import { basename, dirname, join } from 'node:path';
import { add, say } from '../advice.js';
import { fileError, hasCode, withRemedies } from '../errors.js';
import { FORMATS } from '../formats/list.js';
import { ifPresent } from '../host/paths.js';
import { machineKindOf } from '../machines/list.js';
import type { Machine, MachineAt, MachineFile, MachineKind } from '../machines/machine.js';
import { shellQuote } from '../printable.js';
import { sourceAt } from '../sources/list.js';
import { isFirstPiece } from '../sources/pieces.js';
import { glance, type Source } from '../sources/source.js';
import { chooseInMachine, sourceOf, type DiskChoice } from './disk-choice.js';
import { Gate } from './gate.js';
import { hasImageHeader, type ImageFile } from './image-file.js';
import { descendantsOf, firstOfSeries, neighbourAt, ownerOf } from './neighbours.js';
import { Notices } from './notices.js';
import type { ImageOptions } from './options.js';
import { admitPiece, wholeOf } from './pieces.js';
import { packingIn, sampleOf, signedFormat } from './probe.js';
import { twinAdvice } from './twins.js';
import { isRaw } from './unwrap.js';

export interface Entry {
  readonly source: Source;
  readonly format: string | undefined;
  /** The disk to choose inside `source`. */
  readonly disk?: string;
  /** If a machine was named. */
  readonly namedBy?: MachineAt;
  readonly ofMachine?: DiskChoice;
  /** The disk lies outside that machine's directory. */
  readonly isOutside?: boolean;
}

/** What to open for an address that the user gave: a machine, a bundle, or one part of an image. */
export function entryFor(address: string, options: ImageOptions): Entry {
  const { format: stated, disk } = options;
  const notices = options.notices ?? new Notices(options);
  const named = sourceAt(address);
  const source = named.kind === 'folder' ? entryInFolder(named, options) : named;
  const gate = (): Gate => new Gate(dirname(source.realPath), options);
  const whole = options.onePiece
    ? source
    : wholeOf(source, (first, piece) => admitPiece(gate(), first, piece));
  if (whole !== source)
    notices.tell(
      `${address}: it is one of ${whole.pieces?.length} pieces, which are opened as one.`,
    );
  const name = basename(source.path);
  const { remark } = source.places[0];
  if (remark && isFirstPiece(name))
    notices.tell(`${address}: further pieces may be missing, because ${remark}.`);
  const machineKind = machineKindOf(name);
  // Whoever names a machine's directory never means the bytes of its settings.
  const isAsItIs = isRaw(stated) && !(machineKind && named !== source);
  if (isAsItIs || whole !== source) return { source: whole, format: stated, disk };
  const sample = glance(source, sampleOf);
  if (machineKind && !packingIn(sample) && !signedFormat(sample))
    return diskOfMachine(source, machineKind, gate(), { ...options, notices });
  const kind = FORMATS.map((format) => format.partKind?.(name, sample)).find(Boolean);
  const owner = kind ? ownerOf(source) : firstOfSeries(source, sample);
  if (!owner) return { source, format: stated ?? (kind === 'raw' ? 'raw' : undefined), disk };
  notices.tell(`${address}: it is one part of ${owner.path}, which is opened instead.`);
  return { source: owner.entry, format: stated, disk };
}

/** The user has named a machine's settings, and not its disk. Throws if that may not be written. */
export function traitsOf(
  { source, namedBy, isOutside = false }: Entry,
  writable: boolean,
): Pick<ImageFile, 'named' | 'outside' | 'writable'> {
  if (writable && isOutside)
    throw fileError(
      'read-only',
      source,
      `it lies outside the directory of ${namedBy?.settings.path}, and so is only read.`,
      say`If you trust the machine, add ${add('allowPaths', dirname(source.realPath))}`,
    );
  return { named: !namedBy, outside: isOutside, writable };
}

export function hasImageSignature(address: string): boolean {
  const sample = ifPresent(() => glance(sourceAt(address), sampleOf));
  return sample !== undefined && (packingIn(sample) ?? signedFormat(sample)) !== undefined;
}

function entryInFolder(folder: Source, options: ImageOptions): Source {
  const inside = folder.inside ?? folder.places[0].folder(basename(folder.path));
  const bundle = FORMATS.flatMap(({ entryFile }) => entryFile ?? []).find((entry) =>
    inside.find(entry),
  );
  const [name, ...others] = bundle ? [bundle] : inside.names().filter(machineKindOf);
  if (name === undefined)
    throw fileError(
      'unknown-format',
      folder,
      'it is a directory.',
      'Name the disk image inside it.',
    );
  if (others.length > 0)
    throw fileError(
      'invalid-argument',
      folder,
      `it holds several machines: ${[name, ...others.slice(0, 20)].map(shellQuote).join(', ')}.`,
      'Name one of them.',
    );
  const target = inside.at(name);
  if (!bundle && !inside.isRemote) {
    // A link would make the directory of another machine count as the one that was named.
    const realPath = join(folder.realPath, name);
    const from = { path: target.path, realPath, source: target, named: false };
    new Gate(folder.realPath, options).admit({
      from,
      role: 'part',
      target,
      hasHeader: () => false,
    });
  }
  return target;
}

function diskOfMachine(
  settings: Source,
  kind: MachineKind,
  gate: Gate,
  options: ImageOptions & { notices: Notices },
): Entry {
  const machine = kind.read(settings.places[0], basename(settings.path));
  const chosen = chooseInMachine(settings, machine, {
    disk: options.disk,
    wantsAll: options.severalDisks !== undefined,
  });
  const { file, choice, rest } = chosen;
  const from = { path: settings.path, realPath: settings.realPath, source: settings, named: true };
  let isOutside = false as boolean;
  const admit = (target: Source): void => {
    const hasHeader = (): boolean => !file.format && hasImageHeader(target, {});
    isOutside = gate.admit({ from, role: 'disk', target, hasHeader }) === 'outside';
    for (const piece of target.pieceSources?.slice(1) ?? []) admitPiece(gate, target, piece);
    refuseWrongGuess(settings, machine, file);
  };
  let source: Source;
  try {
    source = sourceOf(chosen, settings, admit);
  } catch (error) {
    if (!hasCode(error, 'not-found')) throw error;
    const [place] = settings.places;
    const isFree = (name: string): boolean =>
      !choice.among.includes(name) && !ifPresent(() => ownerOf(place.at(name)));
    throw withRemedies(
      error,
      twinAdvice(place, file.name, isFree),
      choice.further.length > 0 && say`To open another disk alone, use ${add('disk')}.`,
    );
  }
  if (isOutside)
    options.notices.tell(
      `${settings.path}: reading its disk ${source.realPath}, outside its directory.`,
    );
  if (file.guessedFor !== undefined)
    options.notices.tell(`${settings.path}: using ${source.path} for its disk ${file.guessedFor}.`);
  return {
    source,
    format: file.format ?? options.format,
    disk: rest,
    namedBy: { settings, machine },
    ofMachine: choice,
    isOutside,
  };
}

/** ESXi reuses a name on each datastore, so the file of that name may be another disk's base. */
function refuseWrongGuess(settings: Source, { disks = [] }: Machine, file: MachineFile): void {
  const guess = file.guessedFor !== undefined && neighbourAt(() => file.source());
  if (!guess || disks.length < 2) return;
  const snapshots = new Set(descendantsOf(guess).map(({ realPath }) => realPath));
  const other = disks.find((disk) => snapshots.has(ifPresent(() => disk.source().realPath) ?? ''));
  if (other)
    throw fileError(
      'not-found',
      settings,
      `its disk ${file.guessedFor} is missing. The ${file.name} beside it is the base of ${other.name}.`,
    );
}
