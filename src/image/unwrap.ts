import { basename } from 'node:path';
import { given, say } from '../advice.js';
import { fileError, runAll } from '../errors.js';
import type { Sample } from '../formats/contract/format.js';
import { formatNamed, FORMATS, RAW } from '../formats/list.js';
import type { HostFile } from '../host/host-file.js';
import { unpackedName } from '../sources/list.js';
import { fileOfBytes } from '../sources/memory.js';
import { withoutPieceNumber } from '../sources/pieces.js';
import { glance, type Source } from '../sources/source.js';
import { chooseInArchive, sourceOf, type DiskChoice, type Wish } from './disk-choice.js';
import { isNamedAsRaw } from './disk-guess.js';
import { packingIn, sampleOf } from './probe.js';

/** Also ends an archive that holds itself. */
const DEEPEST_NESTING = 6;
const NOTHING = Buffer.alloc(0);

export interface Selection extends Wish {
  /** The stated format. */
  readonly format?: string;
  /** The user has named its parent. */
  readonly isGivenParent?: boolean;
}

export interface Unwrapped {
  readonly source: Source;
  readonly file: HostFile;
  readonly sample: Sample;
  /** What it would be called once it is unpacked. */
  readonly name: string;
  /** By the user, or by a machine's settings. */
  readonly stated: string | undefined;
  readonly choice?: DiskChoice;
  readonly inner: readonly HostFile[];
  /** Its own file is lost, and `file` was made up from its parts. */
  readonly isRebuilt?: boolean;
}

export const isRaw = (format: string | undefined): boolean =>
  format !== undefined && formatNamed(format) === RAW;

const nameOf = ({ path, pieces }: Source): string => (pieces ? withoutPieceNumber(path) : path);

/** Goes through archives and compression to the disk that is meant. */
export function unwrap(entry: Source, opened: HostFile, selection: Selection): Unwrapped {
  const inner: HostFile[] = [];
  let [source, file, name] = [entry, opened, nameOf(entry)];
  let { disk, format: stated } = selection;
  let choice: DiskChoice | undefined;
  let isRebuilt = false;
  try {
    for (;;) {
      // Nothing is probed then, and a bad block at either end must not hide the rest of the disk.
      const sample = isRaw(stated)
        ? { head: NOTHING, tail: NOTHING, size: file.size }
        : sampleOf(file);
      const { compression, container } = (isRaw(stated) ? undefined : packingIn(sample)) ?? {};
      const rebuilt: Source | undefined =
        isRaw(stated) || isRebuilt ? undefined : rebuiltFrom(source, file, sample, selection);
      if (rebuilt) [source, isRebuilt] = [rebuilt, true];
      else if (compression) {
        const [outer, packed] = [source, file];
        source = standIn(outer, `it is compressed with ${compression.name}.`, () =>
          compression.open(outer, packed),
        );
        name = unpackedName(name);
      } else if (container && !(choice && isNamedAsRaw(name))) {
        const archive = container.open(source, file);
        const chosen = chooseInArchive(archive, { disk, wantsAll: selection.wantsAll });
        source = sourceOf(chosen, archive);
        [name, disk, stated] = [nameOf(source), chosen.rest, chosen.file.format ?? stated];
        choice = choice ? nested(choice, chosen.choice) : chosen.choice;
      } else if (disk !== undefined) throw onlyOneDisk(source);
      else return { source, file, sample, name, stated, choice, inner, isRebuilt };
      if (inner.length === DEEPEST_NESTING)
        throw fileError(
          'unsupported',
          entry,
          `it is packed more than ${DEEPEST_NESTING} times over.`,
          'Unpack it, and open the disk.',
        );
      inner.push((file = source.open({ writable: false, lock: 'none' })));
    }
  } catch (error) {
    closeInner({ inner });
    throw error;
  }
}

export function closeInner({ inner }: Pick<Unwrapped, 'inner'>): void {
  runAll(inner.toReversed().map((file) => () => file.close()));
}

function onlyOneDisk(source: Source): Error {
  return fileError(
    'invalid-argument',
    source,
    'it is one disk, not an OVA, another archive or a machine.',
    say`Leave ${given('disk')} out.`,
  );
}

function nested(outer: DiskChoice, inside: DiskChoice): DiskChoice {
  const within = (name: string): string => `${outer.name}/${name}`;
  return {
    name: within(inside.name),
    among: inside.among.map(within),
    further: [...inside.further.map(within), ...outer.further],
  };
}

/** The image that a file is one part of. An owner beside it has been looked for already. */
function rebuiltFrom(
  part: Source,
  file: HostFile,
  sample: Sample,
  { isGivenParent = false }: Selection,
): Source | undefined {
  const name = basename(part.path);
  const format = FORMATS.find((one) => one.partKind?.(name, sample) === 'structured');
  const [place] = part.places;
  const content = format?.rebuild?.(file, name, {
    names: place.names(),
    isGivenParent,
    look: (other, look) => glance(place.at(other), look),
  });
  return content && standIn(part, 'its descriptor is lost.', () => fileOfBytes(part.path, content));
}

/** Other bytes in the place of a file: the names in them count from where that lies. */
function standIn(outer: Source, whyNotWritable: string, open: () => HostFile): Source {
  const { path, realPath, origin, places } = outer;
  return {
    ...{ path, realPath, origin, places, open },
    kind: 'file',
    identity: `${outer.identity}/(content)`,
    version: () => outer.version(),
    whyNotWritable: () => whyNotWritable,
  };
}
