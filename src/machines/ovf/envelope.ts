import { createRequire } from 'node:module';
import type * as FastXml from 'fast-xml-parser';
import { messageOf } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { damaged } from '../../sources/archive.js';
import { formatSize, KiB, MiB } from '../../units.js';

/** A file in an OVF's `References`. */
export interface OvfFile {
  readonly href: string;
  /** Of all its chunks together. */
  readonly size?: number;
  readonly chunkSize?: number;
  readonly compression?: string;
}

export interface OvfDisk {
  readonly file: OvfFile;
  readonly diskId?: string;
  /** It holds only the differences from another disk. */
  readonly hasParent: boolean;
}

export interface Ovf {
  readonly files: readonly OvfFile[];
  /** Those that have a file, in order. Undefined if the OVF says nothing of disks. */
  readonly disks: readonly OvfDisk[] | undefined;
}

/** A vApp takes some 13 KiB for each of its VMs. */
const LARGEST_OVF = 2 * MiB;

const PARSING: FastXml.X2jOptions = {
  ignoreAttributes: false,
  attributeNamePrefix: '@',
  removeNSPrefix: true,
  parseTagValue: false,
  maxNestedTags: 64,
  // This is what turns references such as &#233; on.
  htmlEntities: true,
  processEntities: {
    enabled: true,
    maxEntityCount: 64,
    maxEntitySize: KiB,
    maxExpansionDepth: 4,
    maxTotalExpansions: 100_000,
    maxExpandedLength: MiB,
  },
};

export function readOvf(file: HostFile): Ovf {
  const [envelope] = children(parse(file), 'Envelope');
  const references = children(envelope, 'References');
  if (references.length === 0) throw damaged(file, 'it has no <References>, as every OVF has');
  const filesById = new Map<string | undefined, OvfFile>();
  const files = references
    .flatMap((section) => children(section, 'File'))
    .map((element) => {
      const href = attribute(element, 'href');
      if (href === undefined) throw damaged(file, 'one of its <File> elements has no href');
      const compression = attribute(element, 'compression');
      const reference = {
        href,
        size: count(element, 'size'),
        chunkSize: count(element, 'chunkSize'),
        compression: compression === 'identity' ? undefined : compression,
      };
      filesById.set(attribute(element, 'id'), reference);
      return reference;
    });
  // Before version 1.0, every section is a <Section> with a type.
  const elements = ['DiskSection', 'Section']
    .flatMap((name) => children(envelope, name))
    .flatMap((section) => children(section, 'Disk'));
  const disks = elements.flatMap((element) => {
    const fileRef = attribute(element, 'fileRef');
    if (fileRef === undefined) return []; // The importer is to make an empty one.
    const reference = filesById.get(fileRef);
    if (!reference) throw damaged(file, `a disk refers to ${fileRef}, which it does not list`);
    const hasParent = attribute(element, 'parentRef') !== undefined;
    return [{ file: reference, diskId: attribute(element, 'diskId'), hasParent }];
  });
  return { files, disks: elements.length > 0 ? disks : undefined };
}

function parse(file: HostFile): unknown {
  if (file.size > LARGEST_OVF) throw damaged(file, `it is larger than ${formatSize(LARGEST_OVF)}`);
  const stored = file.readBytes(0, file.size);
  // Loaded here, so that other images do not wait for it at every start.
  const { XMLParser } = createRequire(import.meta.url)('fast-xml-parser') as typeof FastXml;
  try {
    return new XMLParser(PARSING).parse(new TextDecoder(encodingOf(stored)).decode(stored));
  } catch (error) {
    throw damaged(file, `it cannot be read as XML (${messageOf(error).slice(0, 200)})`);
  }
}

function encodingOf(stored: Buffer): string {
  const start = stored.toString('latin1', 0, 256);
  if (/^(\xff\xfe|<\0)/.test(start)) return 'utf-16le';
  if (/^(\xfe\xff|\0<)/.test(start)) return 'utf-16be';
  // Some exporters declare UTF-16 and write UTF-8.
  return /^<\?xml[^>]*encoding=["'](?!utf)([\w-]+)/i.exec(start)?.[1] ?? 'utf-8';
}

function property(node: unknown, key: string): unknown {
  const isElement = typeof node === 'object' && node !== null && Object.hasOwn(node, key);
  return isElement ? (node as Record<string, unknown>)[key] : undefined;
}

function children(node: unknown, name: string): unknown[] {
  return [property(node, name) ?? []].flat();
}

function attribute(node: unknown, name: string): string | undefined {
  const value = property(node, `@${name}`);
  return typeof value === 'string' && value !== '' ? value : undefined;
}

/** Exporters that do not know a size write 0 or -1. */
function count(node: unknown, name: string): number | undefined {
  const value = Number(attribute(node, name));
  return Number.isSafeInteger(value) && value > 0 ? value : undefined;
}
