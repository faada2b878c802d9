import { ADLER32_BYTES } from '../../disk/codecs.js';
import { corrupt } from '../../errors.js';
import { bytes, padding, struct, text, u32, u64, u8 } from '../../struct.js';
import { caseDetails, expandText, LONGEST_TEXT, tagsIn } from './case-text.js';
import { ChunkTable1, ENTRY_1_BYTES, MOST_ENTRIES } from './chunk-table.js';
import { FILE_HEADER_1, logicalEvidence, setIdText } from './file-header.js';
import { vetMedia, type Geometry } from './media.js';
import {
  addHash,
  MOST_SECTIONS,
  readErrorList,
  type Extent,
  type SegmentReader,
  type Start,
  type Walk,
} from './segment.js';

// The sections of E01 and S01. Each starts with a descriptor, which leads to the next one.

const checksum = padding(ADLER32_BYTES);
const DESCRIPTOR = struct('le', {
  type: text(16),
  nextOffset: u64,
  sectionBytes: u64,
  reserved: padding(40),
  checksum,
});

const COUNTS = { chunkCount: u32, sectorsPerChunk: u32, sectorBytes: u32 };
const SMART_VOLUME = struct('le', {
  one: padding(4),
  ...COUNTS,
  sectorCount: u32,
  reserved: padding(70),
  checksum,
});
const VOLUME = struct('le', {
  mediaType: u8,
  unknown: padding(3),
  ...COUNTS,
  sectorCount: u64,
  geometryAndFlags: padding(40),
  setIdentifier: bytes(16),
  reserved: padding(968),
  checksum,
});
const LOGICAL_MEDIA = 0x0e;
const MEDIA_TYPES: Record<number, string> = {
  0x00: 'removable disk',
  0x01: 'fixed disk',
  0x03: 'optical disc',
  0x10: 'memory',
};

const TABLE_HEADER = struct('le', {
  count: u32,
  gap: padding(4),
  baseOffset: u64,
  reserved: padding(4),
  checksum,
});
const HASH = struct('le', { md5: bytes(16), unknown: padding(16), checksum });
const DIGEST = struct('le', { md5: bytes(16), sha1: bytes(20), reserved: padding(40), checksum });
const ERROR_HEADER = struct('le', { count: u32, reserved: padding(512), checksum });
const ERROR_LIST = {
  header: ERROR_HEADER,
  entriesAt: ERROR_HEADER.bytes,
  entry: struct('le', { firstSector: u32, sectorCount: u32 }),
};

const MOST_SECTIONS_BEFORE_VOLUME = 16;
const MOST_TEXTS = 16;

interface Section extends Extent {
  readonly type: string;
}

/** Up to and including the `next` or `done` that ends the segment. */
function* sectionsOf(reader: SegmentReader, most: number): Generator<Section> {
  const { file } = reader;
  for (let at = FILE_HEADER_1.bytes, count = 0; count < most; count++) {
    const descriptor = reader.sealed(DESCRIPTOR, at);
    if (!descriptor) throw corrupt(file, `the section at byte ${at} has a wrong checksum`);
    const { type, nextOffset, sectionBytes } = descriptor;
    const start = at + DESCRIPTOR.bytes;
    if (type === 'next' || type === 'done') {
      yield { type, start, end: start };
      return;
    }
    // If the two differed, programs that follow one or the other would see different disks.
    if (nextOffset < start || (sectionBytes !== 0 && at + sectionBytes !== nextOffset))
      throw corrupt(file, `the section at byte ${at} does not end where the next one starts`);
    yield { type, start, end: nextOffset };
    at = nextOffset;
  }
  throw corrupt(file, `it has more than ${most} sections in a row`);
}

function readVolume(
  reader: SegmentReader,
  { start, end }: Extent,
): (Geometry & { mediaType?: number }) | undefined {
  if (end - start < VOLUME.bytes) {
    const volume = reader.sealed(SMART_VOLUME, start);
    return volume && { ...volume, setId: undefined };
  }
  const volume = reader.sealed(VOLUME, start);
  return volume && { ...volume, setId: setIdText(volume.setIdentifier) };
}

function readText(reader: SegmentReader, { start, end }: Extent): string | undefined {
  return expandText(reader.bytes(start, Math.min(end - start, LONGEST_TEXT)));
}

export function readStart1(reader: SegmentReader): Start {
  const { file } = reader;
  const texts = new Map<string, string | undefined>();
  for (const section of sectionsOf(reader, MOST_SECTIONS_BEFORE_VOLUME)) {
    const { type } = section;
    if (type.startsWith('header')) texts.set(type, texts.get(type) ?? readText(reader, section));
    if (type !== 'volume' && type !== 'disk') continue;
    const volume = readVolume(reader, section);
    if (!volume) throw corrupt(file, 'its volume section has a wrong checksum');
    const { mediaType } = volume;
    if (mediaType === LOGICAL_MEDIA) throw logicalEvidence(file);
    // The second kind is Unicode, and has its times in UTC.
    const details = caseDetails(tagsIn(texts.get('header2') ?? texts.get('header') ?? ''), 1);
    const kind = mediaType === undefined ? undefined : MEDIA_TYPES[mediaType];
    return {
      version: 1,
      variant: mediaType === undefined ? 'S01' : 'E01',
      media: vetMedia(file, volume),
      details: kind ? { ...details, 'media-type': kind } : details,
    };
  }
  throw corrupt(file, 'it has no volume section');
}

/** Undefined if its header is damaged. The chunks follow the entries unless they have a section. */
function readTable(
  { reader, start: { variant }, cache }: Walk,
  { start, end }: Extent,
  sectors: Extent | undefined,
): ChunkTable1 | undefined {
  const header = reader.sealed(TABLE_HEADER, start);
  if (!header) return undefined;
  const { count, baseOffset } = header;
  const isSealed = variant !== 'S01';
  const entriesOffset = start + TABLE_HEADER.bytes;
  const entriesEnd = entriesOffset + count * ENTRY_1_BYTES;
  if (count > MOST_ENTRIES || entriesEnd > end) return undefined;
  const place = { file: reader.file, cache, count, copies: [entriesOffset], isSealed };
  return new ChunkTable1(place, baseOffset, sectors ?? { start: entriesEnd, end });
}

/** Reads a section that says something about the image, and holds none of the disk. */
function readFacts(walk: Walk, section: Section): 'damaged' | undefined {
  const { reader, segment } = walk;
  switch (section.type) {
    case 'volume':
    case 'disk':
    case 'data': {
      const geometry = readVolume(reader, section);
      segment.geometry ??= geometry;
      return geometry ? undefined : 'damaged';
    }
    case 'header':
    case 'header2':
      return readText(reader, section) === undefined ? 'damaged' : undefined;
    case 'hash':
    case 'digest': {
      const hashes: { md5: Buffer; sha1?: Buffer } | undefined =
        section.type === 'hash'
          ? reader.sealed(HASH, section.start)
          : reader.sealed(DIGEST, section.start);
      if (!hashes) return 'damaged';
      addHash(segment, 'md5', hashes.md5.toString('hex'));
      if (hashes.sha1) addHash(segment, 'sha1', hashes.sha1.toString('hex'));
      return undefined;
    }
    case 'xhash': {
      const xml = readText(reader, section)?.toLowerCase();
      for (const [, name = '', hex = ''] of xml?.matchAll(
        /<(md5|sha1|sha256)>([\da-f]{32,64})</g,
      ) ?? [])
        addHash(segment, name, hex);
      return xml === undefined ? 'damaged' : undefined;
    }
    case 'error2':
      readErrorList(walk, section, ERROR_LIST);
  }
  return undefined;
}

/** Fills in the segment. If it throws, the tables so far are the segment's first ones. */
export function walkSections1(walk: Walk): void {
  const { reader, segment } = walk;
  let sectors: Extent | undefined;
  /** The section before this one, if it was a table. */
  let original: { at: number; table: ChunkTable1 | undefined } | undefined;
  let texts = 0;
  for (const section of sectionsOf(reader, MOST_SECTIONS)) {
    const { type, start } = section;
    const mirror = type === 'table2' ? readTable(walk, section, sectors) : undefined;
    if (original && !original.table) {
      // Without the number of its chunks, nothing after it could be placed.
      if (!mirror) throw corrupt(reader.file, `the table at byte ${original.at} is damaged`);
      segment.tables.push(mirror);
      segment.flaws.add('the header of a table is damaged, so its mirror is used');
    } else if (type === 'table2') {
      const table = original?.table;
      if (
        mirror &&
        mirror.place.count === table?.place.count &&
        mirror.baseOffset === table.baseOffset
      )
        table.place.copies.push(...mirror.place.copies);
      else segment.flaws.add('the header of the mirror of a table is damaged');
    }
    original = undefined;
    if (type === 'sectors') sectors = section;
    else if (type === 'table') {
      original = { at: start, table: readTable(walk, section, sectors) };
      if (original.table) segment.tables.push(original.table);
      walk.progress(original.table?.place.count ?? 0);
    } else if (/^(header|xhash|error2)/.test(type) && ++texts > MOST_TEXTS)
      throw corrupt(reader.file, `it has more than ${MOST_TEXTS} texts and lists`);
    else if (readFacts(walk, section)) segment.flaws.add(`its ${type} section is damaged`);
    segment.isLast = type === 'done';
  }
}
