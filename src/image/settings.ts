import { basename, dirname } from 'node:path';
import { IGNORE_MACHINE_STATE, USE_OVERLAY } from '../advice.js';
import { causeOf, fileError, ImgmountError } from '../errors.js';
import { ifPresent } from '../host/paths.js';
import { machineKindOf, MOST_MACHINES } from '../machines/list.js';
import type { Machine, MachineFile } from '../machines/machine.js';
import type { Located, Place, Source } from '../sources/source.js';
import { encryptedByVirtualBox } from './disk-choice.js';
import type { ImageFile } from './image-file.js';
import { descendantsOf, relativesOf, type Neighbour } from './neighbours.js';

/** What the settings beside an image tell of it. */

interface Beside {
  readonly settings: Located;
  readonly machine: Machine;
}

type Subject = Pick<ImageFile, 'path' | 'realPath' | 'source' | 'description'>;

const READ = new WeakMap<Place, (Beside | ImgmountError)[]>();

function settingsIn(place: Place): (Beside | ImgmountError)[] {
  const known = READ.get(place);
  if (known) return known;
  const names = place.names().filter((name) => machineKindOf(name)?.isLive);
  const read = names.slice(0, MOST_MACHINES).flatMap((name) => {
    try {
      const settings = place.at(name);
      const machine = settings.kind === 'file' && machineKindOf(name)?.read(place, name);
      return machine ? { settings, machine } : [];
    } catch (error) {
      if (error instanceof ImgmountError) return error;
      throw error;
    }
  });
  READ.set(place, read);
  return read;
}

const ABOVE = new WeakMap<Source, Place>();

function everythingBeside(source: Source): (Beside | ImgmountError)[] {
  if (source.kind !== 'file') return [];
  if (!ABOVE.has(source) && basename(dirname(source.realPath)).toLowerCase() === 'snapshots')
    ABOVE.set(source, (source.places.at(-1) as Place).folder('..'));
  return [...source.places, ABOVE.get(source) ?? []].flat().flatMap(settingsIn);
}

const machinesBeside = (source: Source): Beside[] =>
  everythingBeside(source).filter((one): one is Beside => !(one instanceof ImgmountError));

const realPathOf = (file: MachineFile): string | undefined =>
  ifPresent(() => file.source().realPath);

function attaches({ machine }: Beside, { realPath }: Located): boolean {
  return machine.disks?.some((disk) => realPathOf(disk) === realPath) ?? false;
}

/** Of some images, the one that a machine beside `image` runs on. */
export function inUseAmong<Image extends Located>(
  image: Subject,
  images: readonly Image[],
): Image | undefined {
  const machines = machinesBeside(image.source);
  return images.find((one) => machines.some((beside) => attaches(beside, one)));
}

export function refuseIfEncrypted(image: Subject): void {
  const { source, description } = image;
  for (const { settings, machine } of machinesBeside(source)) {
    const isListed = machine.media?.some(
      ({ uuid, file, isEncrypted }) =>
        isEncrypted && (uuid === description.uuid || realPathOf(file) === source.realPath),
    );
    if (isListed || (machine.isEncrypted && description.uuid !== undefined))
      throw encryptedByVirtualBox(image, settings);
  }
}

/** The settings that list one image as the child of another. */
export function settingsLinking(child: Subject, parent: Subject): Located | undefined {
  const { uuid } = child.description;
  const lists = ({ machine }: Beside): boolean | undefined =>
    machine.media?.some(
      (medium) =>
        medium.uuid === uuid &&
        medium.parentUuid !== undefined &&
        medium.parentUuid === parent.description.uuid,
    );
  return [child, parent].flatMap(({ source }) => machinesBeside(source)).find(lists)?.settings;
}

/** Why a machine needs the image to stay as it is. `named` are settings that the user gave. */
export function whyInUse(image: ImageFile, named?: Source): string | undefined {
  const { source } = image;
  if (source.whyNotWritable()) return undefined;
  let descendants: Neighbour[] | undefined;
  const uses = (beside: Beside): boolean =>
    attaches(beside, image) ||
    (descendants ??= descendantsOf(image)).some((child) => attaches(beside, child)) ||
    // This may be what is left of a disk that is missing.
    (beside.machine.disks?.some((disk) => !realPathOf(disk)) === true &&
      !image.description.parent?.stamp);
  for (const beside of [source, named ?? []].flat().flatMap(machinesBeside)) {
    const activity = beside.machine.activity?.();
    if (activity && uses(beside)) return `its machine ${beside.settings.path} is ${activity}.`;
  }
  // ESXi's lock on NFS does not say which file it is for.
  const lock =
    /\.vmdk$/i.test(source.path) &&
    source.places[0].names().find((name) => /^\.lck-[\da-f]+$/i.test(name));
  return lock ? `its machine may be running: ESXi's lock ${lock} lies beside it.` : undefined;
}

export function refuseIfInUse(image: ImageFile, named?: Source): void {
  const reason = whyInUse(image, named);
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
export function remarksOn(image: ImageFile): string[] {
  const unreadable = everythingBeside(image.source)
    .filter((one) => one instanceof ImgmountError)
    .map((error) => `${image.path}: the settings beside it were not consulted: ${causeOf(error)}`);
  const machines = machinesBeside(image.source);
  const { parent } = image.description;
  if (
    machines.length === 0 ||
    image.source.places[0].isRemote ||
    !parent ||
    parent.stamp ||
    inUseAmong(image, [image, ...descendantsOf(image)])
  )
    return unreadable;
  const current = inUseAmong(image, relativesOf(image));
  if (!current) return unreadable;
  return [
    ...unreadable,
    `${image.path}: it is on a branch of snapshots that the machine has left. The machine uses ${current.path}.`,
  ];
}
