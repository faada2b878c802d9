import { dirname } from 'node:path';
import { IGNORE_MACHINE_STATE, USE_OVERLAY } from '../advice.js';
import { causeOf, fileError, ImgmountError } from '../errors.js';
import { RAW } from '../formats/list.js';
import { ifPresent } from '../host/paths.js';
import { settingsAmong, withinLimits } from '../machines/list.js';
import type { Machine, MachineAt, MachineFile } from '../machines/machine.js';
import type { Located, Place, Source } from '../sources/source.js';
import { encryptedByVirtualBox } from './disk-choice.js';
import type { ImageFile } from './image-file.js';
import {
  descendantsOf,
  neighbourAt,
  ownerOf,
  relativesOf,
  type Described,
  type Neighbour,
} from './neighbours.js';

/** What the settings beside an image tell of it. */

type Subject = Described & Pick<ImageFile, 'source' | 'format' | 'namedBy'>;

/** The settings in one directory. */
interface Survey {
  readonly machines: MachineAt[];
  /** Why some were not read. */
  readonly problems: string[];
}

/** Each disk that settings list is looked for. */
const MOST_LISTED = 4096;
const MOST_PROBLEMS_TOLD = 3;
const MOST_SNAPSHOT_FOLDERS = 16;
/** VirtualBox names a snapshot so, whatever its directory is called. */
const SNAPSHOT_PATH = /\/(snapshots\/[^/]+|\{[\da-f-]{36}\}\.\w+)$/i;

function once<Key extends object, Value>(compute: (key: Key) => Value): (key: Key) => Value {
  const known = new WeakMap<Key, Value>();
  return (key) => {
    if (!known.has(key)) known.set(key, compute(key));
    return known.get(key) as Value;
  };
}

const surveyOf = once((place: Place): Survey => {
  const all = settingsAmong(place.names()).filter(({ kind }) => kind.isLive);
  const survey: Survey = { machines: [], problems: [] };
  let [tried, listed] = [0, 0];
  for (const { kind, name } of withinLimits(place, all)) {
    if (listed >= MOST_LISTED) break;
    tried++;
    const settings = ifPresent(() => place.at(name));
    if (settings?.kind !== 'file') continue;
    try {
      const machine = kind.read(place, name);
      survey.machines.push({ settings, machine });
      listed += machine.files.length + (machine.media?.length ?? 0);
    } catch (error) {
      if (!(error instanceof ImgmountError)) throw error;
      survey.problems.push(causeOf(error));
      const activity = (): string | undefined => kind.activityBeside?.(settings);
      survey.machines.push({ settings, machine: { disks: undefined, files: [], activity } });
    }
  }
  survey.problems.splice(MOST_PROBLEMS_TOLD);
  if (tried < all.length)
    survey.problems.push(`only ${tried} of ${all.length} settings files are read.`);
  return survey;
});

const surveysBeside = once((source: Source): Survey[] => {
  if (source.kind !== 'file') return [];
  const { places, realPath } = source;
  const above = SNAPSHOT_PATH.test(realPath) ? [(places.at(-1) as Place).folder('..')] : [];
  return [...places, ...above].map(surveyOf);
});

function machinesOf({ source, namedBy }: Subject): MachineAt[] {
  const beside = surveysBeside(source).flatMap(({ machines }) => machines);
  // An export has no state.
  return namedBy?.machine.activity ? [namedBy, ...beside] : beside;
}

const sourceIfPresent = once((file: MachineFile) => ifPresent(() => file.source()));

/** The real paths of its disks, with `undefined` for those that are missing or not known. */
const attachedTo = once(
  ({ disks }: Machine) =>
    new Set(disks?.map((disk) => sourceIfPresent(disk)?.realPath) ?? [undefined]),
);

/** Of some images, the one that a machine of `image` runs on. */
export function inUseAmong<Image extends Located>(
  image: Subject,
  images: readonly Image[],
): Image | undefined {
  const machines = machinesOf(image);
  return images.find((one) =>
    machines.some(({ machine }) => attachedTo(machine).has(one.realPath)),
  );
}

/** The directories, other than the usual ones, in which its machines keep snapshots. */
function snapshotFoldersOf(image: Subject): Place[] {
  const own = dirname(image.source.realPath);
  const seen = new Set([own, `${own}/Snapshots`]);
  const listed = machinesOf(image).flatMap(
    ({ machine }) => machine.media?.map(({ file }) => file).concat(machine.files) ?? machine.files,
  );
  const folders: Place[] = [];
  for (const source of listed.slice(0, MOST_LISTED).map(sourceIfPresent)) {
    if (!source || seen.has(dirname(source.realPath))) continue;
    if (!neighbourAt(() => source)?.description.parent) continue;
    seen.add(dirname(source.realPath));
    folders.push(source.places.at(-1) as Place);
  }
  return folders.slice(0, MOST_SNAPSHOT_FOLDERS);
}

/** As `descendantsOf`, with the snapshots that only its machine's settings lead to. */
export function dependentsOf(image: Subject, except?: string): Neighbour[] {
  const [{ isSealed, isRemote }] = image.source.places;
  return descendantsOf(image, except, isSealed || isRemote ? [] : snapshotFoldersOf(image));
}

export function refuseIfEncrypted(image: Subject): void {
  const { source, description } = image;
  for (const { settings, machine } of machinesOf(image)) {
    const isListed = machine.media?.some(
      ({ uuid, file }) =>
        file.isEncrypted &&
        (uuid === description.uuid || sourceIfPresent(file)?.realPath === source.realPath),
    );
    if (isListed || (machine.isEncrypted && description.uuid !== undefined))
      throw encryptedByVirtualBox(image, settings);
  }
}

/** The settings that list one image as the child of another. */
export function settingsLinking(child: Subject, parent: Subject): Located | undefined {
  const lists = ({ machine }: MachineAt): boolean | undefined =>
    machine.media?.some(
      ({ uuid, parentUuid }) =>
        uuid === child.description.uuid &&
        parentUuid !== undefined &&
        parentUuid === parent.description.uuid,
    );
  return [child, parent].flatMap(machinesOf).find(lists)?.settings;
}

/** The real paths of the images that change when this one is written. */
function affectedBy(image: Subject): string[] {
  // A file that is opened as raw may be an extent.
  const owner = image.format === RAW ? ownerOf(image.source) : undefined;
  return [image, ...(owner ? [{ ...image, ...owner }] : [])]
    .flatMap((one) => [one, ...dependentsOf(one)])
    .map(({ realPath }) => realPath);
}

/** Why a machine needs the image to stay as it is. */
export function whyInUse(image: Subject): string | undefined {
  const { source, description } = image;
  if (source.whyNotWritable()) return undefined;
  let affected: string[] | undefined;
  for (const { settings, machine } of machinesOf(image)) {
    const activity = machine.activity?.();
    if (!activity) continue;
    const attached = attachedTo(machine);
    // This may be what is left of a disk that is missing.
    const mayBeItsDisk = attached.has(undefined) && !description.parent?.stamp;
    if (mayBeItsDisk || (affected ??= affectedBy(image)).some((path) => attached.has(path)))
      return `its machine ${settings.path} is ${activity}.`;
  }
  // ESXi's lock on NFS does not say which file it is for.
  const lock =
    /\.vmdk$/i.test(source.path) &&
    source.places[0].names().find((name) => /^\.lck-[\da-f]+$/i.test(name));
  return lock ? `its machine may be running: ESXi's lock ${lock} lies beside it.` : undefined;
}

export function refuseIfInUse(image: Subject): void {
  const reason = whyInUse(image);
  if (!reason) return;
  throw fileError(
    'read-only',
    image,
    `${reason} It would go on with a stale picture of a changed disk. Shut it down first.`,
    USE_OVERLAY,
    IGNORE_MACHINE_STATE,
  );
}

/** What the user should know, who has named a disk image rather than its machine. */
export function remarksOn(image: Subject): string[] {
  const remarks = surveysBeside(image.source)
    .flatMap(({ problems }) => problems)
    .map((problem) => `the settings beside it were not consulted: ${problem}`);
  const current = inUseInstead(image);
  if (current)
    remarks.push(
      `it is on a branch of snapshots that the machine has left. The machine uses ${current.path}.`,
    );
  return remarks.map((remark) => `${image.path}: ${remark}`);
}

/** The snapshot that the machine uses, if that does not build on this one. */
function inUseInstead(image: Subject): Neighbour | undefined {
  const { parent } = image.description;
  if (!parent || parent.stamp || image.source.places[0].isRemote) return undefined;
  if (machinesOf(image).length === 0 || inUseAmong(image, [image, ...dependentsOf(image)]))
    return undefined;
  return inUseAmong(image, relativesOf(image));
}
