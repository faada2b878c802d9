import { causeOf, ImgmountError } from '../../errors.js';
import { MiB } from '../../units.js';
import type { OpenVolume, VolumeContext } from '../volume.js';
import type { Label } from './label.js';
import { readMetadataText } from './metadata-area.js';
import { parseMetadata, type Metadata } from './metadata.js';
import { attempt, Budget } from './problems.js';

const MOST_BYTES_READ = 256 * MiB;
const MOST_BYTES_PARSED = 16 * MiB;

export interface Labelled {
  readonly volume: OpenVolume;
  readonly label: Label;
}

export interface PhysicalVolume extends Labelled {
  /** Its newest sound copy, if it has any. Equal texts give the same object. */
  readonly metadata: Metadata | undefined;
  readonly hasDamagedCopy: boolean;
}

/** Reads every copy of the metadata. A damaged one is a warning. */
export function readPhysicalVolumes(
  members: readonly Labelled[],
  context: VolumeContext,
): PhysicalVolume[] {
  const reading = new Budget(MOST_BYTES_READ, 'bytes for all copies of metadata');
  const parsing = new Budget(MOST_BYTES_PARSED, 'bytes for the metadata of all groups');
  const parsed = new Map<string, Metadata>();

  function parseOnce(text: string | undefined): Metadata | undefined {
    if (text === undefined) return undefined;
    if (!parsed.has(text)) {
      parsing.spend(text.length);
      parsed.set(text, parseMetadata(text));
    }
    return parsed.get(text);
  }

  return members.map(({ volume, label }) => {
    let metadata: Metadata | undefined;
    let hasDamagedCopy = false;
    for (const area of label.metadataAreas) {
      const copy = attempt(() => parseOnce(readMetadataText(volume.disk, area, reading)));
      if (copy instanceof ImgmountError) {
        hasDamagedCopy = true;
        context.warn(
          `${volume.name}: the copy of the LVM metadata at byte ${area.offset} is passed over, as ${causeOf(copy).replace(/\.$/, '')}`,
        );
      } else if (!metadata || (copy?.id === metadata.id && copy.sequence > metadata.sequence)) {
        metadata = copy;
      }
    }
    return { volume, label, metadata, hasDamagedCopy };
  });
}
