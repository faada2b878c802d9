import { isAbsolute } from 'node:path';
import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { padding, struct, u16, u32 } from '../../struct.js';
import type { ParentLink } from '../contract/description.js';
import type { NewParent } from '../contract/layer.js';
import { guid, NO_GUID } from './fields.js';
import type { Metadata } from './metadata.js';

const HEADER = struct('le', { locatorType: guid, reserved: padding(2), keyValueCount: u16 });
const ENTRY = struct('le', { keyOffset: u32, valueOffset: u32, keyLength: u16, valueLength: u16 });

const VHDX_PARENT = 'b04aefb7-d19e-4a81-b789-25b8e9445913';
/** Hyper-V writes five. */
const MOST_PAIRS = 256;
/** In the order in which they are to be tried. */
const PATH_KEYS = ['relative_path', 'volume_path', 'absolute_win32_path'];
/** Hyper-V sets the second to the id that a merge is about to give the parent. */
const LINKAGE_KEYS = ['parent_linkage', 'parent_linkage2'];
/** The spec's start of an absolute path. A Unix path follows it with no drive, volume or share. */
const EXTENDED = '\\\\?';
const WINDOWS_PATH = /^(\\\\\?\\)?([a-z]:|UNC\\|Volume\{|GLOBALROOT\\)|^\\\\[^?]/i;

export type Locator = ReadonlyMap<string, string>;

const entryOffset = (index: number): number => HEADER.bytes + index * ENTRY.bytes;

export function readLocator(file: HostFile, metadata: Metadata): Locator {
  const item = metadata.read('parent locator', HEADER.bytes);
  const { locatorType, keyValueCount } = HEADER.decode(item);
  if (locatorType !== VHDX_PARENT) {
    throw fileError(
      'unsupported',
      file,
      `its parent is of the unknown type ${locatorType}, and not a VHDX. Merge the two in Hyper-V.`,
    );
  }
  if (keyValueCount > MOST_PAIRS || entryOffset(keyValueCount) > item.length) {
    throw corrupt(file, `its parent locator claims ${keyValueCount} entries`);
  }
  const textAt = (offset: number, length: number): string => {
    if (offset + length > item.length)
      throw corrupt(file, 'its parent locator points outside itself');
    return item
      .toString('utf16le', offset, offset + length)
      .split('\0', 1)
      .join('');
  };
  const locator = new Map<string, string>();
  for (let index = 0; index < keyValueCount; index++) {
    const entry = ENTRY.decode(item, entryOffset(index));
    locator.set(
      textAt(entry.keyOffset, entry.keyLength),
      textAt(entry.valueOffset, entry.valueLength),
    );
  }
  return locator;
}

export function parentLinkOf(file: HostFile, locator: Locator): ParentLink {
  const valuesOf = (keys: string[]): string[] => keys.flatMap((key) => locator.get(key) || []);
  const ids = valuesOf(LINKAGE_KEYS).map((value) => value.replace(/[{}]/g, '').toLowerCase());
  if (ids.length === 0) throw corrupt(file, 'its parent locator has no parent_linkage');
  const names = valuesOf(PATH_KEYS).map((name) =>
    name.startsWith(EXTENDED) && !WINDOWS_PATH.test(name) ? name.slice(EXTENDED.length) : name,
  );
  return {
    // An unused second linkage is all zeros.
    ids: ids.filter((id, index) => index === 0 || id !== NO_GUID),
    // Without a path, the id is all that an error can name it by.
    names: names.length > 0 ? names : [`{${ids[0]}}`],
    format: 'vhdx',
  };
}

/** A locator for `parent`. It keeps the other entries of an `old` one, such as Windows paths. */
export function encodeLocator(file: HostFile, parent: NewParent, old?: Locator): Buffer {
  const { id } = parent.description;
  if (parent.format !== 'vhdx' || id === undefined) {
    throw fileError(
      'invalid-argument',
      file,
      `a VHDX can only have another VHDX as its parent, and ${parent.name} is none. Use qcow2 for the child.`,
    );
  }
  // The spec allows no empty key or value.
  const pairs = new Map([...(old ?? [])].filter(([key, value]) => key && value));
  pairs.delete('parent_linkage2');
  pairs.set('parent_linkage', `{${id}}`);
  const isFar = isAbsolute(parent.name);
  const path = parent.relativePath;
  pairs.set('relative_path', backslashed(/^\.\.?\//.test(path) ? path : `./${path}`));
  // Ours has no drive and is of no use to Windows, so it never replaces one that is.
  if (!WINDOWS_PATH.test(pairs.get('absolute_win32_path') ?? '')) {
    if (isFar) pairs.set('absolute_win32_path', EXTENDED + backslashed(parent.name));
    else pairs.delete('absolute_win32_path');
  }

  const table = Buffer.alloc(entryOffset(pairs.size));
  HEADER.patch(table, { locatorType: VHDX_PARENT, keyValueCount: pairs.size });
  const parts = [table];
  let end = table.length;
  const append = (text: string): [number, number] => {
    const bytes = Buffer.from(text, 'utf16le');
    parts.push(bytes);
    return [(end += bytes.length) - bytes.length, bytes.length];
  };
  for (const [index, [key, value]] of [...pairs].entries()) {
    const [keyOffset, keyLength] = append(key);
    const [valueOffset, valueLength] = append(value);
    ENTRY.patch(table, { keyOffset, valueOffset, keyLength, valueLength }, entryOffset(index));
  }
  return Buffer.concat(parts);
}

function backslashed(path: string): string {
  return path.replaceAll('/', '\\');
}
