import { basename, dirname } from 'node:path';
import { fileError, hasCode, withRemedies } from '../errors.js';
import { FORMATS } from '../formats/list.js';
import { ifPresent } from '../host/paths.js';
import { machineKindOf } from '../machines/list.js';
import type { MachineKind } from '../machines/machine.js';
import { shellQuote } from '../printable.js';
import { sourceAt } from '../sources/list.js';
import { glance, type Source } from '../sources/source.js';
import { chooseInMachine, sourceOf, type DiskChoice } from './disk-choice.js';
import { Gate } from './gate.js';
import { hasImageHeader } from './image-file.js';
import { firstOfSeries, ownerOf } from './neighbours.js';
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
  readonly machine?: {
    readonly settings: Source;
    readonly choice: DiskChoice;
    /** The disk lies outside its directory. */
    readonly isOutside: boolean;
  };
}

/** What to open for an address that the user gave: a machine, a bundle, or one part of an image. */
export function entryFor(address: string, options: ImageOptions): Entry {
  const { format: stated, disk } = options;
  const notices = options.notices ?? new Notices(options);
  const named = sourceAt(address);
  const source = named.kind === 'folder' ? entryInFolder(named) : named;
  const gate = (): Gate => new Gate(dirname(source.realPath), options);
  const whole = options.onePiece
    ? source
    : wholeOf(source, (first, piece) => admitPiece(gate(), first, piece));
  if (whole !== source)
    notices.tell(
      `${address}: it is one of ${whole.pieces?.length} pieces, which are opened as one.`,
    );
  if (isRaw(stated) || whole !== source) return { source: whole, format: stated, disk };
  const sample = glance(source, sampleOf);
  const name = basename(source.path);
  const machineKind = machineKindOf(name);
  if (machineKind && !packingIn(sample) && !signedFormat(sample))
    return diskOfMachine(source, machineKind, gate(), { ...options, notices });
  const kind = FORMATS.map((format) => format.partKind?.(name, sample)).find(Boolean);
  const owner = kind ? ownerOf(source) : firstOfSeries(source, sample);
  if (!owner) return { source, format: stated ?? (kind === 'raw' ? 'raw' : undefined), disk };
  notices.tell(`${address}: it is one part of ${owner.path}, which is opened instead.`);
  return { source: owner.entry, format: stated, disk };
}

export function hasImageSignature(address: string): boolean {
  const sample = ifPresent(() => glance(sourceAt(address), sampleOf));
  return sample !== undefined && (packingIn(sample) ?? signedFormat(sample)) !== undefined;
}

function entryInFolder(folder: Source): Source {
  const inside = folder.inside ?? folder.places[0].folder(basename(folder.path));
  const bundle = FORMATS.flatMap(({ entryFile }) => entryFile ?? []).find((entry) =>
    inside.find(entry),
  );
  const [name, ...others] = bundle ? [bundle] : inside.names().filter(machineKindOf);
  if (name === undefined)
    throw fileError('unknown-format', folder, 'it is a folder.', 'Name the disk image inside it.');
  if (others.length === 0) return inside.at(name);
  throw fileError(
    'invalid-argument',
    folder,
    `it holds several machines: ${[name, ...others.slice(0, 20)].map(shellQuote).join(', ')}.`,
    'Name one of them.',
  );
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
  let source: Source;
  try {
    source = sourceOf(chosen, settings);
  } catch (error) {
    if (!hasCode(error, 'not-found')) throw error;
    const isFree = (name: string): boolean =>
      !choice.among.includes(name) && !ifPresent(() => ownerOf(settings.places[0].at(name)));
    throw withRemedies(error, twinAdvice(settings.places[0], file.name, isFree));
  }
  const from = { path: settings.path, realPath: settings.realPath, source: settings, named: true };
  const hasHeader = (): boolean => !file.format && hasImageHeader(source, {});
  const admission = gate.admit({ from, role: 'disk', target: source, hasHeader });
  for (const piece of source.pieceSources?.slice(1) ?? []) admitPiece(gate, source, piece);
  if (file.guessedFor !== undefined)
    options.notices.tell(`${settings.path}: using ${source.path} for its disk ${file.guessedFor}.`);
  return {
    source,
    format: file.format ?? options.format,
    disk: rest,
    machine: { settings, choice, isOutside: admission === 'outside' },
  };
}
