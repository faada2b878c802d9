import type { TableStore } from '../../disk/table-cache.js';
import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { padding, struct, text, u16, u32, u64, type Field } from '../../struct.js';
import { alignDown, alignUp, isPowerOfTwo, KiB, MiB, TiB } from '../../units.js';
import { endOf, guid, overlaps, type Span } from './fields.js';

const TABLE_BYTES = 64 * KiB;
const LARGEST_ITEM = MiB;
const SIGNATURE = 'metadata';

const TABLE_HEADER = struct('le', {
  signature: text(8),
  reserved: padding(2),
  entryCount: u16,
  reserved2: padding(20),
});
const ENTRY = struct('le', {
  itemId: guid,
  offset: u32,
  length: u32,
  flags: u32,
  reserved: padding(4),
});
const FLAG = { user: 1, virtualDisk: 2, required: 4 } as const;

const FILE_PARAMETERS = struct('le', { blockSize: u32, flags: u32 });
const PARAMETER = { leaveBlockAllocated: 1, hasParent: 2 } as const;

const ITEMS = {
  'file parameters': 'caa16737-fa36-4d43-b3b6-33f0aa44e76b',
  'virtual disk size': '2fa54224-cd1b-4876-b211-5dbed83bf4b8',
  'virtual disk ID': 'beca12ab-b2e6-4523-93ef-c309e000c746',
  'logical sector size': '8141bf1d-a96f-4709-ba47-f233a8faab5f',
  'physical sector size': 'cda348c7-445d-4471-9cc9-e9885251c556',
  'parent locator': 'a8d35f2d-b30b-454d-abf7-d3d84834ab0c',
  // OpenVMM knows these two, which the spec lacks. They do not change the disk's bytes.
  'CHS parameters': 'da02d7bc-3d3a-423c-ac88-2a36ab21479b',
  'PMEM label storage area': '10e1ae8a-4b7e-4169-a40f-cd70de928393',
} as const;
type ItemName = keyof typeof ITEMS;
/** Hyper-V removes this item when it has finished making a file. */
const INCOMPLETE_FILE = '71cc85f0-1b69-4e28-9558-c3bf83ae75d3';

export const LARGEST_DISK = 64 * TiB;

export const isValidBlockSize = (size: number): boolean =>
  isPowerOfTwo(size) && size >= MiB && size <= 256 * MiB;
export const isValidSectorSize = (size: number): boolean => size === 512 || size === 4096;

export interface Parameters {
  readonly kind: 'fixed' | 'dynamic' | 'differencing';
  readonly size: number;
  readonly blockBytes: number;
  readonly sectorBytes: number;
  /** These two concern only the guest's view of its device, so an image opens without them. */
  readonly physicalSectorBytes: number | undefined;
  readonly diskId: string | undefined;
}

interface Item extends Span {
  readonly index: number;
}

const entryOffset = (index: number): number => TABLE_HEADER.bytes + index * ENTRY.bytes;

/** The metadata region: a table, and the items that it points to. */
export class Metadata {
  readonly parameters: Parameters;
  private readonly items: Item[] = [];
  private readonly systemItems = new Map<string, Item>();

  constructor(
    private readonly file: HostFile,
    private readonly region: Span,
  ) {
    const { signature, entryCount } = TABLE_HEADER.readFrom(
      file,
      region.hostOffset,
      'its metadata',
    );
    if (signature !== SIGNATURE || entryOffset(entryCount) > TABLE_BYTES) {
      throw corrupt(file, 'its metadata table is not valid');
    }
    const table = file.readBytes(region.hostOffset, entryOffset(entryCount), 'its metadata');
    for (let index = 0; index < entryCount; index++) this.addItem(table, index);
    const placed = this.items
      .filter(({ length }) => length > 0)
      .sort((a, b) => a.hostOffset - b.hostOffset);
    if (placed.some((item, index) => index > 0 && overlaps(item, placed[index - 1] as Item))) {
      throw corrupt(file, 'two of its metadata items overlap');
    }
    this.parameters = this.readParameters();
  }

  has(name: ItemName): boolean {
    return this.systemItems.has(ITEMS[name]);
  }

  read(name: ItemName, leastBytes = 0): Buffer {
    const { hostOffset, length } = this.item(name);
    if (length < leastBytes) throw corrupt(this.file, `its ${name} item is too short`);
    return this.file.readBytes(hostOffset, length, `its ${name} item`);
  }

  writeSize(store: TableStore, size: number): void {
    store.write(encode(u64, size), 0, u64.bytes, this.item('virtual disk size').hostOffset);
  }

  /** Puts the item in the first gap that holds it, its old place included: call it atomically. */
  writeLocator(store: TableStore, locator: Buffer): void {
    const { region } = this;
    const item = this.item('parent locator');
    const { length } = locator;
    let hostOffset = region.hostOffset + TABLE_BYTES;
    for (const other of this.items.toSorted((a, b) => a.hostOffset - b.hostOffset)) {
      if (other !== item && overlaps(other, { hostOffset, length }))
        hostOffset = alignUp(endOf(other), 8);
    }
    if (length > LARGEST_ITEM || hostOffset + length > endOf(region)) {
      throw fileError(
        'no-space',
        this.file,
        "its metadata region has no room for its parent's path. Give a shorter one.",
      );
    }
    const entry = Buffer.alloc(ENTRY.bytes);
    const entryAt = region.hostOffset + entryOffset(item.index);
    store.readUpTo(entry, 0, entry.length, entryAt);
    ENTRY.patch(entry, { offset: hostOffset - region.hostOffset, length });
    store.write(locator, 0, length, hostOffset);
    store.write(entry, 0, entry.length, entryAt);
  }

  private addItem(table: Buffer, index: number): void {
    const { file, region, systemItems } = this;
    const { itemId, offset, length, flags } = ENTRY.decode(table, entryOffset(index));
    const isUser = (flags & FLAG.user) !== 0;
    if (!isUser && itemId === INCOMPLETE_FILE) {
      throw fileError(
        'unsupported',
        file,
        'Hyper-V never finished making it. Make or convert it again.',
      );
    }
    if (flags & FLAG.required && (isUser || !Object.values<string>(ITEMS).includes(itemId))) {
      throw fileError(
        'unsupported',
        file,
        `it requires the unknown metadata item ${itemId}. Convert it with the tool that made it.`,
      );
    }
    if (
      length > 0 &&
      (offset < TABLE_BYTES || length > LARGEST_ITEM || offset + length > region.length)
    ) {
      throw corrupt(file, `its metadata item ${itemId} lies outside the room for items`);
    }
    if (!isUser && systemItems.has(itemId))
      throw corrupt(file, `it lists the metadata item ${itemId} twice`);
    const item = { index, hostOffset: region.hostOffset + offset, length };
    this.items.push(item);
    if (!isUser) systemItems.set(itemId, item);
  }

  private item(name: ItemName): Item {
    const item = this.systemItems.get(ITEMS[name]);
    if (!item) throw corrupt(this.file, `its metadata has no ${name} item`);
    return item;
  }

  private value<Value>(name: ItemName, field: Field<Value>): Value {
    return field.read(this.read(name, field.bytes), 0, 'le');
  }

  private optional<Value>(name: ItemName, field: Field<Value>): Value | undefined {
    return this.has(name) ? this.value(name, field) : undefined;
  }

  private readParameters(): Parameters {
    const { file } = this;
    const { blockSize, flags } = FILE_PARAMETERS.decode(
      this.read('file parameters', FILE_PARAMETERS.bytes),
    );
    const size = this.value('virtual disk size', u64);
    const sectorBytes = this.value('logical sector size', u32);
    if (!isValidBlockSize(blockSize)) throw corrupt(file, `its block size is ${blockSize}`);
    if (!isValidSectorSize(sectorBytes)) throw corrupt(file, `its sector size is ${sectorBytes}`);
    if (size > LARGEST_DISK) throw corrupt(file, `its disk has ${size} bytes`);
    const alone = flags & PARAMETER.leaveBlockAllocated ? 'fixed' : 'dynamic';
    return {
      kind: flags & PARAMETER.hasParent ? 'differencing' : alone,
      // QEMU can make a size that ends inside a sector, and shows only the whole ones.
      size: alignDown(size, sectorBytes),
      blockBytes: blockSize,
      sectorBytes,
      physicalSectorBytes: this.optional('physical sector size', u32),
      diskId: this.optional('virtual disk ID', guid),
    };
  }
}

/** The start of a new metadata region. */
export function newMetadata(
  parameters: Parameters & { physicalSectorBytes: number; diskId: string },
  locator: Buffer | undefined,
): Buffer {
  const flags = {
    fixed: PARAMETER.leaveBlockAllocated,
    dynamic: 0,
    differencing: PARAMETER.hasParent,
  }[parameters.kind];
  const ofDisk = FLAG.required | FLAG.virtualDisk;
  const items: [ItemName, number, Buffer][] = [
    [
      'file parameters',
      FLAG.required,
      FILE_PARAMETERS.encode({ blockSize: parameters.blockBytes, flags }),
    ],
    ['virtual disk size', ofDisk, encode(u64, parameters.size)],
    ['logical sector size', ofDisk, encode(u32, parameters.sectorBytes)],
    ['physical sector size', ofDisk, encode(u32, parameters.physicalSectorBytes)],
    ['virtual disk ID', ofDisk, encode(guid, parameters.diskId)],
  ];
  if (locator) items.push(['parent locator', FLAG.required, locator]);
  const table = TABLE_HEADER.patch(Buffer.alloc(TABLE_BYTES), {
    signature: SIGNATURE,
    entryCount: items.length,
  });
  let offset = TABLE_BYTES;
  for (const [index, [name, flags, { length }]] of items.entries()) {
    ENTRY.patch(table, { itemId: ITEMS[name], offset, length, flags }, entryOffset(index));
    offset += length;
  }
  return Buffer.concat([table, ...items.map(([, , content]) => content)]);
}

function encode<Value>(field: Field<Value>, value: Value): Buffer {
  const bytes = Buffer.alloc(field.bytes);
  field.write(bytes, 0, value, 'le');
  return bytes;
}
