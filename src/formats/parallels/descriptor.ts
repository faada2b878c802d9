import { corrupt } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { SECTOR } from '../../units.js';
import type { Sample } from '../contract/format.js';
import { exceeds, type Chs } from './chs.js';
import { XmlElement } from './xml.js';

const ROOT = 'Parallels_disk_image';
const NULL_GUID = '{00000000-0000-0000-0000-000000000000}';
export const UNFINISHED =
  'its last storage ends past the disk, as after an interrupted resize, which Parallels may refuse. Run "imgmount resize" again';
export const DEFAULT_TOP_GUID = '{5fbaabe3-6958-40ff-92a7-860e329aab41}';

export interface StoredImage {
  /** `Compressed` is an expanding image, and `Plain` has no header. */
  readonly type: string;
  readonly name: string;
}

/** One stretch of the disk, with a file for each snapshot. A split disk has several. */
export interface Storage {
  readonly guestStart: number;
  readonly size: number;
  readonly clusterBytes: number | undefined;
  /** By GUID. */
  readonly images: ReadonlyMap<string, StoredImage>;
}

/** `DiskDescriptor.xml`. */
export interface Descriptor {
  readonly size: number;
  readonly sectorBytes: number | undefined;
  readonly chs: Chs | undefined;
  /** The last storage ends past the disk, as between the two last writes of a resize. */
  readonly unfinished: boolean;
  /** ploop's mark on a volume that must not be written. */
  readonly isProtected: boolean;
  /** In order, and without gaps. */
  readonly storages: readonly Storage[];
  /** The GUID of each snapshot's parent, which the root does not have. */
  readonly parents: ReadonlyMap<string, string | undefined>;
  /** The snapshot that the guest writes to. */
  readonly top: string;
  /** Why it cannot be read. It is still described, so that none of its files is opened alone. */
  readonly unsupported: string | undefined;
}

export function isDescriptor({ head }: Pick<Sample, 'head'>): boolean {
  return head.includes(`<${ROOT}`) && head.toString().trimStart().startsWith('<');
}

/** In lower case and in braces. */
export function normalGuid(text: string): string {
  return `{${text.replace(/[{}]/g, '').toLowerCase()}}`;
}

/** `content` stands for what the file holds. */
export function readDescriptor(file: HostFile, content?: Buffer): Descriptor {
  const root = XmlElement.parse(file, content).one(ROOT);
  const parameters = root.one('Disk_Parameters');
  const size = parameters.one('Disk_size').integer * SECTOR;
  const sectorBytes = parameters.optional('LogicSectorSize')?.integer;
  const chs = readChs(parameters);
  const data = root.one('StorageData');
  const { storages, unfinished } = fitStorages(file, readStorages(file, data), size, chs);
  const snapshots = root.optional('Snapshots');
  const parents = readParents(file, snapshots?.all('Shot') ?? [], storages);
  const [onlyGuid = DEFAULT_TOP_GUID] = parents.size === 1 ? parents.keys() : [];
  return {
    size,
    sectorBytes: sectorBytes === 8 * SECTOR || sectorBytes === SECTOR ? sectorBytes : undefined,
    chs,
    unfinished,
    isProtected: data.optional('Volume')?.optional('ReadOnly') !== undefined,
    storages,
    parents,
    top: normalGuid(snapshots?.optional('TopGUID')?.text || onlyGuid),
    unsupported: whyUnsupported(root, parameters),
  };
}

/** Reading needs no geometry, so one that is missing or malformed is no damage. */
function readChs(parameters: XmlElement): Chs | undefined {
  const valueOf = (name: string): number => Number(parameters.all(name)[0]?.text || NaN);
  const chs = {
    cylinders: valueOf('Cylinders'),
    heads: valueOf('Heads'),
    sectors: valueOf('Sectors'),
  };
  return Object.values(chs).every((value) => Number.isSafeInteger(value) && value >= 0)
    ? chs
    : undefined;
}

function whyUnsupported(root: XmlElement, parameters: XmlElement): string | undefined {
  const encryption = parameters.optional('Encryption');
  const engine = normalGuid(encryption?.optional('Engine')?.text || NULL_GUID);
  // OpenVZ's ploop encrypts with dm-crypt, and names the key instead of an engine.
  if (engine !== NULL_GUID || encryption?.optional('KeyId')?.text) {
    return 'it is encrypted. Decrypt it with the tool that made it.';
  }
  if (root.one('StorageData').optional('Volume')?.optional('Parent')) {
    return 'it is a ploop volume that was cloned from another, whose files it needs. Copy it out with ploop.';
  }
  const version = root.attribute('Version') ?? '1.0';
  const padding = parameters.optional('Padding')?.integer ?? 0;
  const unknown = [
    version !== '1.0' && `the descriptor version ${version}`,
    padding !== 0 && `Padding ${padding}`,
  ].find(Boolean);
  return unknown
    ? `it has ${unknown}, which is not documented. Convert it in Parallels.`
    : undefined;
}

function readStorages(file: HostFile, data: XmlElement): Storage[] {
  const storages = data.all('Storage').map((storage) => {
    const guestStart = storage.one('Start').integer * SECTOR;
    const clusterSectors = storage.optional('Blocksize')?.integer;
    const images = storage.all('Image').map((image): [string, StoredImage] => {
      const stored = { type: image.one('Type').text, name: image.one('File').text };
      if (stored.name === '' || stored.name.includes('\0')) {
        throw corrupt(file, 'an <Image> has no valid file name');
      }
      return [normalGuid(image.one('GUID').text), stored];
    });
    return {
      guestStart,
      size: storage.one('End').integer * SECTOR - guestStart,
      clusterBytes: clusterSectors && clusterSectors * SECTOR,
      images: byGuid(file, images),
    };
  });
  let covered = 0;
  for (const storage of storages.sort((a, b) => a.guestStart - b.guestStart)) {
    if (storage.guestStart !== covered || storage.size <= 0) {
      throw corrupt(file, `its storages do not follow each other at byte ${covered}`);
    }
    covered += storage.size;
  }
  return storages;
}

/** Requires the storages to end with the disk, or cuts back a last one that a resize has extended. */
function fitStorages(
  file: HostFile,
  storages: readonly Storage[],
  size: number,
  chs: Chs | undefined,
): Pick<Descriptor, 'storages' | 'unfinished'> {
  const last = storages.at(-1);
  const covered = last ? last.guestStart + last.size : 0;
  if (covered === size && size > 0) return { storages, unfinished: false };
  // A size that was damaged would disagree with the geometry too.
  const isVouched = !chs || !exceeds(chs, size);
  if (!last || covered < size || size <= last.guestStart || !isVouched) {
    throw corrupt(file, `its storages hold ${covered} bytes of a disk of ${size}`);
  }
  return {
    storages: storages.with(-1, { ...last, size: size - last.guestStart }),
    unfinished: true,
  };
}

function readParents(
  file: HostFile,
  shots: readonly XmlElement[],
  storages: readonly Storage[],
): Descriptor['parents'] {
  const guids = [...(storages[0]?.images.keys() ?? [])];
  if (shots.length === 0 && guids.length === 1) return new Map(guids.map((id) => [id, undefined]));
  const links = shots.map((shot): [string, string | undefined] => {
    const parent = normalGuid(shot.one('ParentGUID').text);
    return [normalGuid(shot.one('GUID').text), parent === NULL_GUID ? undefined : parent];
  });
  return byGuid(file, links);
}

function byGuid<Value>(file: HostFile, entries: [string, Value][]): Map<string, Value> {
  const map = new Map(entries);
  if (map.size < entries.length) throw corrupt(file, 'it lists one GUID twice');
  return map;
}
