import { uuidText } from '../../guid.js';
import type { HostFile } from '../../host/host-file.js';
import { bytes, padding, struct, u16, u8, type Decoded } from '../../struct.js';
import { alignUp, KiB, SECTOR } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import type { ParentLink } from '../contract/description.js';
import { XEN, type FooterFields } from './footer.js';
import { LOCATOR, LOCATOR_COUNT, type Header } from './header.js';

export type Locator = Decoded<typeof LOCATOR>;

/** The longest Windows path, in UTF-16. */
const LONGEST_LOCATOR = 64 * KiB;

/** A locator apart from its place in the file. */
export interface StoredLocator {
  readonly platform: string;
  readonly data: Buffer;
  /** The least room that it is to have. */
  readonly space: number;
}

/** The start of a Mac OS alias record. */
const ALIAS = struct('be', {
  userTypeAndSize: padding(6),
  version: u16,
  volumeAndFolder: padding(42),
  nameLength: u8,
  name: bytes(63),
});
const CLASSIC_ALIAS_VERSION = 2;

/** How each platform stores a path. The relative ones come first: they survive a moved folder. */
const DECODERS: Readonly<Record<string, (data: Buffer) => string>> = {
  W2ru: (data) => utf16(data, 'le'),
  Wi2r: singleByte,
  W2ku: (data) => utf16(data, 'le'),
  Wi2k: singleByte,
  MacX: fileUrl,
  'Mac ': aliasName,
};

/** Some writers take the other byte order, which the zeros of a path's ASCII letters give away. */
function utf16(data: Buffer, specified: 'le' | 'be'): string {
  const units = Buffer.from(data.subarray(0, data.length - (data.length % 2)));
  const asLittle = units.toString('utf16le');
  const asBig = units.swap16().toString('utf16le');
  const [expected, swapped] = specified === 'le' ? [asLittle, asBig] : [asBig, asLittle];
  const asciiCount = (text: string): number => untilNul(text).replace(/[^ -~]/g, '').length;
  const text = asciiCount(swapped) > asciiCount(expected) ? swapped : expected;
  return text.replace(/^\ufeff/, '');
}

function singleByte(data: Buffer): string {
  const text = data.toString();
  return text.includes('\ufffd') ? data.toString('latin1') : text;
}

/** Xen writes a relative path as `file://./name`, and escapes nothing. */
function fileUrl(data: Buffer): string {
  const path = data.toString().replace(/^file:\/\/(localhost(?=\/))?/i, '');
  try {
    return decodeURIComponent(path);
  } catch {
    return path;
  }
}

function aliasName(data: Buffer): string {
  const alias = data.length >= ALIAS.bytes ? ALIAS.decode(data) : undefined;
  if (alias?.version !== CLASSIC_ALIAS_VERSION) return '';
  return new TextDecoder('macintosh').decode(alias.name.subarray(0, alias.nameLength));
}

function untilNul(text: string): string {
  return text.split('\0', 1)[0] ?? '';
}

/** The locators in use whose data can be read. The parent's name and UUID stand in for the rest. */
export function locatorsOf(file: HostFile, header: Header): Locator[] {
  return Array.from({ length: LOCATOR_COUNT }, (_, index) =>
    LOCATOR.decode(header.fields.locators, index * LOCATOR.bytes),
  ).filter(
    ({ platform, dataOffset, dataLength }) =>
      platform !== '' && dataLength <= LONGEST_LOCATOR && dataOffset + dataLength <= file.size,
  );
}

/** How much of the file its writer has set aside for a locator. */
export function reservedBytes({ dataSpace, dataLength }: Locator): number {
  const space = dataSpace < SECTOR ? dataSpace * SECTOR : dataSpace;
  return Math.max(Math.min(space, LONGEST_LOCATOR), dataLength);
}

export function storedLocators(file: HostFile, header: Header): StoredLocator[] {
  return locatorsOf(file, header).map((locator) => ({
    platform: locator.platform,
    data: file.readBytes(locator.dataOffset, locator.dataLength),
    space: reservedBytes(locator),
  }));
}

/** Empty for a platform that is not known. */
export function pathIn({ platform, data }: StoredLocator): string {
  return untilNul(DECODERS[platform]?.(data) ?? '');
}

export function parentNameIn({ fields }: Header): string {
  return untilNul(utf16(fields.parentName, 'be'));
}

/** Xen's mark for it. Other writers leave the UUID out although the parent is a VHD. */
export function hasRawParent({ creator }: FooterFields, { fields }: Header): boolean {
  return creator === XEN && isAllZeros(fields.parentUniqueId);
}

export function parentLink(file: HostFile, footer: FooterFields, header: Header): ParentLink {
  const { parentUniqueId } = header.fields;
  const locators = storedLocators(file, header);
  const paths = Object.keys(DECODERS).flatMap((code) =>
    locators.filter(({ platform }) => platform === code).map(pathIn),
  );
  const names = [...new Set([...paths, parentNameIn(header)])].filter(Boolean);
  if (names.length > 0 && isAllZeros(parentUniqueId)) {
    return { names, format: hasRawParent(footer, header) ? 'raw' : 'vhd' };
  }
  const uuid = uuidText(parentUniqueId);
  return { names, format: 'vhd', ids: [uuid], uuid };
}

/** The header's `locators`, and the data that they expect at `hostOffset`. */
export function encodeLocators(
  list: readonly StoredLocator[],
  hostOffset: number,
): { locators: Buffer; data: Buffer } {
  const entries: Buffer[] = [];
  let data = Buffer.alloc(0);
  for (const { platform, data: path, space } of list) {
    const dataSpace = alignUp(Math.max(path.length, space), SECTOR);
    const dataOffset = hostOffset + data.length;
    entries.push(LOCATOR.encode({ platform, dataSpace, dataLength: path.length, dataOffset }));
    data = Buffer.concat([data, path], data.length + dataSpace);
  }
  return { locators: Buffer.concat(entries), data };
}
