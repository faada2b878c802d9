import { fileError, type ImgmountError } from '../errors.js';
import { candidatesIn, lastComponent, pathUnder, type Candidate } from '../sources/names.js';
import type { Place, Source } from '../sources/source.js';
import type { MachineFile } from './machine.js';

const LONGEST_NAME = 4096;

export function badSettings(settings: Pick<Source, 'path'>, cause: string): ImgmountError {
  return fileError('corrupt', settings, `${cause}.`, 'Correct it, or name the disk image itself.');
}

/** Finds the files that a machine's settings name. Each comes with its spellings, best first. */
export function filesNamed(
  top: Place,
  settings: Source,
  references: readonly (readonly string[])[],
): MachineFile[] {
  if (references.some(([name = '']) => name.length > LONGEST_NAME))
    throw badSettings(settings, 'the name of one of its disks is too long');
  const found = references.map((spellings) => {
    const candidates = spellings.flatMap((name) => [...candidatesIn(settings.places, name)]);
    return candidates.find(({ exact }) => exact) ?? candidates[0];
  });
  const uses = new Map<string | undefined, number>();
  for (const one of found) uses.set(one?.path, (uses.get(one?.path) ?? 0) + 1);
  // ESXi gives the disks of one machine the same name on each datastore.
  const isSound = ({ exact, path }: Candidate): boolean => exact || uses.get(path) === 1;
  return references.map(([stated = ''], index) => {
    const candidate = found[index];
    if (candidate && isSound(candidate))
      return {
        name: pathUnder(top, candidate.path),
        guessedFor: candidate.exact ? undefined : stated,
        source: () => candidate.source(),
      };
    return {
      name: stated,
      source() {
        throw settings.places[0].isSealed
          ? top.missing(stated)
          : fileError(
              'not-found',
              settings,
              `its disk ${stated} is missing.`,
              !candidate && `Copy ${lastComponent(stated)} beside it.`,
            );
      },
    };
  });
}
