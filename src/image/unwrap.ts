import { given, say } from '../advice.js';
import { fileError, runAll } from '../errors.js';
import type { Sample } from '../formats/contract/format.js';
import type { HostFile } from '../host/host-file.js';
import { unpackedName } from '../sources/list.js';
import type { Source, SourceKind } from '../sources/source.js';
import { chooseDisk, isNamedAsRaw, type DiskChoice } from './disk-choice.js';
import { packingIn, sampleOf } from './probe.js';

/** Also ends an archive that holds itself. */
const DEEPEST_NESTING = 6;

export interface Unwrapped {
  readonly source: Source;
  readonly file: HostFile;
  readonly sample: Sample;
  /** What it would be called once it is unpacked. */
  readonly name: string;
  readonly choice?: DiskChoice;
  readonly inner: readonly HostFile[];
}

/** Goes through archives and compression to the disk that is meant. */
export function unwrap(
  entry: Source,
  opened: HostFile,
  disk: string | undefined,
  asItIs: boolean,
): Unwrapped {
  const inner: HostFile[] = [];
  let [source, file, name, wanted] = [entry, opened, entry.path, disk];
  let choice: DiskChoice | undefined;
  try {
    for (;;) {
      const sample = sampleOf(file);
      const { compression, container } = (asItIs ? undefined : packingIn(sample)) ?? {};
      if (compression) {
        source = contentOf(source, file, compression);
        name = unpackedName(name);
      } else if (container && !(choice && isNamedAsRaw(name))) {
        const chosen = chooseDisk(container.open(source, file), wanted);
        [source, name, wanted] = [chosen.source, chosen.source.path, chosen.rest];
        choice = choice ? nested(choice, chosen.choice) : chosen.choice;
      } else if (wanted === undefined) return { source, file, sample, name, choice, inner };
      else throw onlyOneDisk(source);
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
  };
}

/** The names that it holds count from where the compressed file lies. */
function contentOf(
  packed: Source,
  file: HostFile,
  compression: NonNullable<SourceKind['compression']>,
): Source {
  const { path, realPath, origin, places } = packed;
  return {
    ...{ path, realPath, origin, places },
    kind: 'file',
    identity: `${packed.identity}/(${compression.name})`,
    isPacked: true,
    version: () => packed.version(),
    whyNotWritable: () => `it is compressed with ${compression.name}.`,
    open: () => compression.open(packed, file),
  };
}
