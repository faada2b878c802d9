import { basename } from 'node:path';
import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, SECTOR } from '../../units.js';
import type { Description, ParentLink } from '../contract/description.js';
import { SAMPLE_HEAD_BYTES, type Sample } from '../contract/format.js';
import { COWD, COWD_MAGIC } from './cowd-header.js';
import {
  Descriptor,
  isFlat,
  isNamedAsSparse,
  looksLikeDescriptor,
  NO_PARENT,
  type ExtentLine,
} from './descriptor.js';
import {
  HOSTED_HEADER,
  HOSTED_MAGIC,
  hostedGeometry,
  isCompressed,
  readHostedHeader,
  type HostedHeader,
} from './hosted-header.js';
import { isSeSparse, readSeSparseHeader } from './sesparse-header.js';

export const SECTOR_SIZES = [SECTOR, 4096];

/** The file that stands for a disk: a descriptor, or a sparse extent with one inside it. */
export interface DiskFile {
  readonly file: HostFile;
  readonly descriptor: Descriptor;
  readonly extents: readonly ExtentLine[];
  /** Set if the file is its own, only extent. */
  readonly header: HostedHeader | undefined;
}

/** The extent type that a file's signature stands for. */
export function signedType(head: Buffer): 'SPARSE' | 'VMFSSPARSE' | 'SESPARSE' | undefined {
  const magic = head.toString('latin1', 0, HOSTED_MAGIC.length);
  if (magic === HOSTED_MAGIC) return 'SPARSE';
  if (magic === COWD_MAGIC) return 'VMFSSPARSE';
  return isSeSparse(head) ? 'SESPARSE' : undefined;
}

export function probe({ head }: Sample): boolean {
  return signedType(head) !== undefined || looksLikeDescriptor(head);
}

export function partKind(name: string, { head, size }: Sample): 'raw' | 'structured' | undefined {
  const type = signedType(head);
  const isWhole = isWholeDisk(head);
  if (/-flat\.vmdk$/i.test(name)) {
    // People give that name to a flattened chain too. An owner, which is sought first, decides.
    return isWhole && (type || size === head.length) ? 'structured' : 'raw';
  }
  if (/-([sf]\d{3,}|delta|sesparse)\.vmdk$/i.test(name)) return 'structured';
  return !isWhole && (type || /\.vmdk$/i.test(name)) ? 'structured' : undefined;
}

/** Whether a file is a whole VMDK, whatever its name says. */
export function standsAlone(file: HostFile): boolean {
  return isWholeDisk(file.readBytes(0, Math.min(file.size, SAMPLE_HEAD_BYTES)));
}

function isWholeDisk(head: Buffer): boolean {
  const type = signedType(head);
  return type ? type === 'SPARSE' && embedsDescriptor(head) : looksLikeDescriptor(head);
}

function embedsDescriptor(head: Buffer): boolean {
  if (head.length < HOSTED_HEADER.bytes) return false;
  const { descriptorOffset, descriptorSize } = HOSTED_HEADER.decode(head);
  return descriptorOffset > 0 && descriptorSize > 0 && head[descriptorOffset * SECTOR] !== 0;
}

export function readDiskFile(file: HostFile): DiskFile {
  const type = signedType(file.readBytes(0, Math.min(file.size, SECTOR)));
  if (type === 'VMFSSPARSE') throw ownerless(file, type, COWD.read(file).capacity);
  if (type === 'SESPARSE') throw ownerless(file, type, readSeSparseHeader(file).capacity);
  if (!type) return withExtents(new Descriptor({ file, hostOffset: 0 }));

  const header = readHostedHeader(file);
  const hostOffset = header.descriptorOffset * SECTOR;
  const roomBytes = hostOffset > 0 ? header.descriptorSize * SECTOR : 0;
  const descriptor = new Descriptor({ file, hostOffset, roomBytes });
  const [line, ...others] = descriptor.extents;
  if (header.capacity === 0 && line?.size) return withExtents(descriptor);
  const { capacity, grainBytes } = hostedGeometry(file, header);
  if (!line) {
    refuseEncrypted(descriptor);
    throw ownerless(file, type, capacity);
  }
  if (others.length > 0) throw descriptor.invalid('lists several extents for a single file');
  // VirtualBox rounds the header's size up to a grain, and shows its guest the descriptor's.
  const size = alignUp(line.size, grainBytes) === capacity ? line.size : capacity;
  // The file may have been renamed, and another disk given its old name.
  const own = { ...line, type, size, names: [], hostOffset: 0 };
  return { file, descriptor, extents: [own], header };
}

function withExtents(descriptor: Descriptor): DiskFile {
  const { extents, place } = descriptor;
  if (extents.length > 0) return { file: place.file, descriptor, extents, header: undefined };
  refuseEncrypted(descriptor);
  throw descriptor.invalid('lists no extents');
}

/** Alone, it might be any part of a split disk, or only the changes to a parent. */
function ownerless(file: HostFile, type: string, capacity: number): Error {
  return fileError(
    'not-found',
    file,
    'it is one extent of a VMDK, and no descriptor beside it lists it. Copy the small .vmdk ' +
      "file from the VM's directory. If it is lost, write one that names the parent, if there is one, and has the line " +
      `RW ${capacity / SECTOR} ${type} "${basename(file.path)}"`,
  );
}

export function refuseEncrypted(descriptor: Descriptor): void {
  const isEncrypted =
    [...descriptor.settings.keys()].some((key) => /^(ddb\.)?(encryption|keysafe$)/.test(key)) ||
    /crypt/i.test(descriptor.value('ddb.iofilters') ?? '');
  if (!isEncrypted) return;
  throw fileError(
    'unsupported',
    descriptor.place.file,
    'it is encrypted. Remove the encryption in VMware, and copy it again.',
  );
}

export function sizeOf({ extents }: DiskFile): number {
  return extents.reduce((sum, { size }) => sum + size, 0);
}

/** The guest's sector, where it is stated. Every number in the format still counts 512 bytes. */
export function sectorBytesOf(descriptor: Descriptor): number | undefined {
  const stated = Number(descriptor.value('ddb.logicalSectorSize'));
  return SECTOR_SIZES.includes(stated) ? stated : undefined;
}

/** VirtualBox's ids, which are all zeros where there is none. */
function uuidAt(descriptor: Descriptor, key: string): string | undefined {
  const uuid = descriptor.value(key)?.replace(/[{}]/g, '').toLowerCase();
  return uuid && /[^0-]/.test(uuid) ? uuid : undefined;
}

function parentOf({ descriptor, extents }: DiskFile): ParentLink | undefined {
  // No byte of a parent could show. Descriptors that are copied from a snapshot's still name one.
  if (extents.every((line) => isFlat(line) && !isNamedAsSparse(line))) return undefined;
  const names = descriptor.parentNames;
  const id = descriptor.id('parentCID');
  const hasId = id !== undefined && id !== NO_PARENT;
  // VirtualBox links a snapshot by UUID alone.
  const uuid = hasId && names.length > 0 ? undefined : uuidAt(descriptor, 'ddb.uuid.parent');
  if (uuid) return { names, format: 'vmdk', uuid, unseenByQemu: names.length === 0 };
  if (!hasId && names.length === 0) return undefined;
  return { names, format: 'vmdk', ids: id === undefined ? undefined : [id] };
}

export function readOnlyReason({ descriptor, extents, header }: DiskFile): string | undefined {
  const isStream = header
    ? isCompressed(header)
    : descriptor.value('createType')?.toLowerCase() === 'streamoptimized';
  const cause = [
    isStream && 'it is stream-optimized',
    extents.some(({ type }) => type === 'SESPARSE') && 'it is a seSparse snapshot',
    !extents.some(({ access, type }) => access === 'RW' && type !== 'ZERO') &&
      'its descriptor lists no extent that may be written',
  ].find(Boolean);
  return cause ? `${cause}.` : undefined;
}

export function describe(file: HostFile): Description {
  const disk = readDiskFile(file);
  const { descriptor, extents, header } = disk;
  const variant = descriptor.value('createType') || 'custom';
  const [id, parentId] = [descriptor.id('CID'), descriptor.id('parentCID')];
  return {
    variant: header && isCompressed(header) ? 'streamOptimized' : variant,
    size: sizeOf(disk),
    sectorBytes: sectorBytesOf(descriptor),
    clusterBytes: header && header.grainSize * SECTOR,
    id,
    uuid: uuidAt(descriptor, 'ddb.uuid.image'),
    codec: 'zlib',
    parent: parentOf(disk),
    parts: header ? undefined : [...new Set(extents.flatMap(({ names }) => names))],
    readOnlyReason: readOnlyReason(disk),
    dirty: header && header.uncleanShutdown !== 0,
    details: {
      cid: id && parseInt(id, 16),
      'parent-cid': parseInt(parentId ?? NO_PARENT, 16),
      'create-type': variant,
      extents: extents.map(({ names, size, type, access }) => ({
        filename: header ? file.path : names[0],
        'virtual-size': size,
        format: type,
        access,
      })),
    },
  };
}
