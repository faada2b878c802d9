import { createRequire } from 'node:module';
import type * as FastXml from 'fast-xml-parser';
import { messageOf } from '../errors.js';
import type { HostFile } from '../host/host-file.js';
import { damaged } from '../sources/archive.js';
import { formatSize, KiB, MiB } from '../units.js';

const PARSING: FastXml.X2jOptions = {
  ignoreAttributes: false,
  attributeNamePrefix: '@',
  removeNSPrefix: true,
  parseTagValue: false,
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

export function parseXml(file: HostFile, largest: number, maxNestedTags = 64): unknown {
  if (file.size > largest) throw damaged(file, `it is larger than ${formatSize(largest)}`);
  const stored = file.readBytes(0, file.size);
  // Loaded here, so that other images do not wait for it at every start.
  const { XMLParser } = createRequire(import.meta.url)('fast-xml-parser') as typeof FastXml;
  let text: string;
  let document: unknown;
  try {
    text = new TextDecoder(encodingOf(stored)).decode(stored);
    document = new XMLParser({ ...PARSING, maxNestedTags }).parse(text);
  } catch (error) {
    throw damaged(file, `it cannot be read as XML (${messageOf(error).slice(0, 200)})`);
  }
  if (isCutOff(text, document)) throw damaged(file, 'it is cut off: its last end tag is missing');
  return document;
}

/** The parser closes what is left open, and the disks after the cut would then be left out. */
function isCutOff(text: string, document: unknown): boolean {
  let hasElements = false;
  for (const [, slash, name = ''] of text.matchAll(/<(\/?)(?:[\w.-]+:)?([\w.-]+)[\s>]/g)) {
    if (typeof property(document, name) !== 'object') continue;
    if (slash) return false;
    hasElements = true;
  }
  return hasElements;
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

export function children(node: unknown, name: string): unknown[] {
  return [property(node, name) ?? []].flat();
}

export function attribute(node: unknown, name: string): string | undefined {
  const value = property(node, `@${name}`);
  return typeof value === 'string' && value !== '' ? value : undefined;
}
