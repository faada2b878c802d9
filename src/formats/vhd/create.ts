import { randomUUID } from 'node:crypto';
import { fileError } from '../../errors.js';
import { uuidBytes } from '../../guid.js';
import { alignUp, SECTOR } from '../../units.js';
import type { CreateRequest } from '../contract/creatable.js';
import type { NewParent } from '../contract/layer.js';
import { withChecksum } from './checksum.js';
import {
  COOKIE,
  DISK_TYPE,
  FEATURE,
  FOOTER,
  MAJOR_VERSION,
  NO_OFFSET,
  timeStampOf,
  type FooterFields,
} from './footer.js';
import { bytesOf, geometryHolding, LARGEST_GEOMETRY, type Geometry } from './geometry.js';
import { ENTRY_BYTES, HEADER, HEADER_COOKIE, isValidBlockSize } from './header.js';
import { DEFAULT_BLOCK, noticeBlockSize, vetFixedSize, vetSparseSize } from './limits.js';
import { encodeLocators } from './locators.js';
import { namesOf, parentIdentity } from './new-parent.js';

const CREATOR = { creator: 'imgm', creatorVersion: 0x00010000, creatorHost: 'Wi2k' };

/** The part of `Description.details` that a new child takes over from its parent. */
export type SizeDetails = {
  creator: string;
  'current-size': number;
  geometry: { cylinders: number; heads: number; 'sectors-per-track': number };
};

export function create(request: CreateRequest): void {
  const { file, name, size, options, parent } = request;
  const notice = (message: string): void => request.notice(message);
  const isFixed = options.choice('subformat', ['dynamic', 'fixed']) === 'fixed';
  const forceSize = options.flag('force_size') ?? true;
  const blockSize = options.size('block_size');
  options.done();
  if (blockSize !== undefined && (isFixed || !isValidBlockSize(blockSize))) {
    const rule = isFixed ? 'a fixed VHD has no blocks' : 'use a power of two from 4K to 256M';
    throw options.invalid('block_size', rule);
  }
  if (isFixed && parent) throw options.invalid('subformat', 'a fixed VHD has no parent');
  if (isFixed) vetFixedSize(name, size, notice);
  else vetSparseSize(name, size, blockSize ?? DEFAULT_BLOCK);
  const identity = parent && parentIdentity(name, parent);
  const sizing = parent
    ? sizingOfParent(request, parent)
    : { currentSize: size, ...(forceSize ? LARGEST_GEOMETRY : exactGeometry(request)) };
  const footer = FOOTER.encode({
    cookie: COOKIE,
    features: FEATURE.alwaysSet,
    majorVersion: MAJOR_VERSION,
    dataOffset: isFixed ? NO_OFFSET : BigInt(FOOTER.bytes),
    timeStamp: timeStampOf(Date.now()),
    ...CREATOR,
    ...sizing,
    originalSize: BigInt(sizing.currentSize),
    diskType: DISK_TYPE[isFixed ? 'fixed' : parent ? 'differencing' : 'dynamic'],
    uniqueId: uuidBytes(randomUUID()),
  });
  withChecksum(FOOTER, footer);
  if (isFixed) return file.writeBytes(size, footer);

  if (blockSize !== undefined) noticeBlockSize(name, blockSize, notice);
  const maxTableEntries = Math.ceil(sizing.currentSize / (blockSize ?? DEFAULT_BLOCK));
  const table = Buffer.alloc(alignUp(maxTableEntries * ENTRY_BYTES, SECTOR), 0xff);
  const tableOffset = FOOTER.bytes + HEADER.bytes;
  const names = parent && namesOf(parent);
  const { locators, data } = encodeLocators(names?.locators ?? [], tableOffset + table.length);
  const header = HEADER.encode({
    cookie: HEADER_COOKIE,
    dataOffset: NO_OFFSET,
    tableOffset,
    majorVersion: MAJOR_VERSION,
    maxTableEntries,
    blockSize: blockSize ?? DEFAULT_BLOCK,
    ...identity,
    parentName: names?.parentName,
    locators,
  });
  file.writeBytes(0, Buffer.concat([footer, withChecksum(HEADER, header), table, data, footer]));
}

function exactGeometry({ size, options }: CreateRequest): Geometry {
  const geometry = geometryHolding(size);
  if (bytesOf(geometry) <= size) return geometry;
  throw options.invalid(
    'force_size',
    `no geometry has exactly ${size} bytes, and the next has ${bytesOf(geometry)}`,
  );
}

/** Microsoft's products accept a child only if it states its size as its parent does. */
function sizingOfParent(
  { name, size }: CreateRequest,
  { description }: NewParent,
): Partial<FooterFields> & { currentSize: number } {
  if (size !== description.size) {
    throw fileError(
      'invalid-argument',
      name,
      `a differencing VHD has the size of its parent, ${description.size} bytes. Give no size.`,
    );
  }
  const { creator, geometry, 'current-size': currentSize } = description.details as SizeDetails;
  const { cylinders, heads, 'sectors-per-track': sectorsPerTrack } = geometry;
  // The creator is what tells a reader to go by the geometry.
  return { currentSize, cylinders, heads, sectorsPerTrack, ...(currentSize > size && { creator }) };
}
