import { bytes, padding, struct, text, u16, u32, u8, type Decoded } from '../../struct.js';
import { KiB } from '../../units.js';
import type { Recogniser } from './signature.js';
import { labelOf, trimmed, utf16Text } from './text.js';

const FIRST_OFFSET = 32 * KiB;
const DESCRIPTOR_BYTES = 2 * KiB;
const MOST_DESCRIPTORS = 16;
const DESCRIPTOR = struct('le', {
  type: u8,
  id: text(5),
  versionAndSystem: padding(34),
  volumeId: bytes(32),
  spaceSize: padding(16),
  escapes: text(3),
  setSizes: padding(37),
  blockBytes: u16,
  pathTables: padding(28),
  rootBlock: u32,
  restOfRootAndNames: padding(651),
  created: text(17),
  modified: text(17),
});
const DIRECTORY_RECORD = struct('le', { lengths: padding(2), block: u32 });
const ID = 'CD001';
const PRIMARY = 1;
const SUPPLEMENTARY = 2;
const TERMINATOR = 255;
const JOLIET_ESCAPES = ['%/@', '%/C', '%/E'];
const UNSET_DATE = '0'.repeat(16);

type Descriptor = Decoded<typeof DESCRIPTOR>;

/**
 * Joliet has room for 16 characters of any kind. The primary label has 32, but often only capitals,
 * with `_` for the rest. If both spell the same name, each makes up for what the other lacks.
 */
function mergedLabel(joliet: string, primary: string): string {
  const wide = [...joliet];
  const merged = [...primary].map((narrow, index) => {
    const character = wide[index] ?? narrow;
    if (narrow === '_') return character;
    if (character === '_') return narrow;
    if (character.toUpperCase() !== narrow.toUpperCase()) return undefined;
    return /[A-Z]/.test(narrow) ? character : narrow;
  });
  return merged.includes(undefined) ? joliet : merged.join('');
}

function labelFrom(primary: Descriptor, joliet: Descriptor | undefined): string | undefined {
  if (!joliet) return labelOf(primary.volumeId);
  return trimmed(
    mergedLabel(utf16Text(joliet.volumeId, 'be'), primary.volumeId.toString('latin1')),
  );
}

/** There is no UUID, so a time stands in for it: `2009-09-24-10-34-40-00`. */
function uuidFrom({ modified, created }: Descriptor): string | undefined {
  const date = modified === UNSET_DATE ? created : modified;
  if (date === UNSET_DATE) return undefined;
  return /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)/.exec(date)?.slice(1).join('-');
}

export const iso9660: Recogniser = (probe) => {
  if (!probe.has(ID, FIRST_OFFSET + DESCRIPTOR.offsets.id)) return undefined;
  const descriptors: Descriptor[] = [];
  for (let index = 0; index < MOST_DESCRIPTORS; index++) {
    const descriptor = probe.decode(DESCRIPTOR, FIRST_OFFSET + index * DESCRIPTOR_BYTES);
    if (descriptor.id !== ID || descriptor.type === TERMINATOR) break;
    descriptors.push(descriptor);
  }
  const primary = descriptors.find(({ type }) => type === PRIMARY);
  if (!primary) return undefined;
  const joliet = descriptors.find(
    ({ type, escapes }) => type === SUPPLEMENTARY && JOLIET_ESCAPES.includes(escapes),
  );
  // A directory's first record is the directory itself. A stray descriptor leads to none.
  const { rootBlock, blockBytes } = primary;
  const isDamaged = probe.decode(DIRECTORY_RECORD, rootBlock * blockBytes).block !== rootBlock;
  return { type: 'iso9660', label: labelFrom(primary, joliet), uuid: uuidFrom(primary), isDamaged };
};
