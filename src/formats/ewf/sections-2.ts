import { ADLER32_BYTES } from '../../disk/codecs.js';
import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { bytes, padding, struct, u32, u64, type Decoded } from '../../struct.js';
import { alignUp, KiB, SECTOR } from '../../units.js';
import { caseDetails, expandText, tagsIn, type Tags } from './case-text.js';
import { ChunkTable2, ENTRY_2, MOST_ENTRIES } from './chunk-table.js';
import { FILE_HEADER_2, logicalEvidence } from './file-header.js';
import { vetMedia } from './media.js';
import {
  addHash,
  cutOff,
  MOST_SECTIONS,
  readErrorList,
  SegmentReader,
  type Extent,
  type Start,
  type Walk,
} from './segment.js';

// The sections of Ex01. Each ends with a descriptor, which leads to the one before it.

const checksum = padding(ADLER32_BYTES);
const DESCRIPTOR = struct('le', {
  type: u32,
  flags: u32,
  previousOffset: u64,
  dataBytes: u64,
  descriptorBytes: u32,
  paddingBytes: u32,
  integrityHash: padding(16),
  reserved: padding(12),
  checksum,
});
const TYPE = {
  device: 0x01,
  case: 0x02,
  table: 0x04,
  errors: 0x05,
  md5: 0x08,
  sha1: 0x09,
  keys: 0x0b,
  next: 0x0d,
  done: 0x0f,
};
const FLAG_ENCRYPTED = 2;
const ALIGNMENT = 16;

const TABLE_HEADER = struct('le', { firstChunk: u64, count: u32, reserved: padding(4), checksum });
const MD5 = struct('le', { hash: bytes(16), checksum });
const SHA1 = struct('le', { hash: bytes(20), checksum });
const ERROR_HEADER = struct('le', { count: u32, reserved: padding(12), checksum });
const ERROR_LIST = {
  header: ERROR_HEADER,
  entriesAt: alignUp(ERROR_HEADER.bytes, ALIGNMENT),
  entry: struct('le', { firstSector: u64, sectorCount: u32, reserved: padding(4) }),
};

const MEDIA_TYPES = new Map([
  ['r', 'removable disk'],
  ['f', 'fixed disk'],
  ['c', 'optical disc'],
  ['m', 'memory'],
]);
const LOGICAL_MEDIA = 'l';

/** The texts about the device and the case end within this much of the file's start. */
const LONGEST_START = 256 * KiB;

function refuseIfEncrypted(file: HostFile, { type, flags }: Decoded<typeof DESCRIPTOR>): void {
  if (type !== TYPE.keys && !(flags & FLAG_ENCRYPTED)) return;
  throw fileError(
    'unsupported',
    file,
    'it is an encrypted Ex01 file.',
    'Export it without encryption in EnCase.',
  );
}

/** Finds the first sections from the front, which spares a walk over the whole file. */
function readTexts(reader: SegmentReader): Tags {
  const { file } = reader;
  const texts = new Map<number, Tags>();
  let previous = 0;
  let start = FILE_HEADER_2.bytes;
  for (let at = start; at < LONGEST_START; at++) {
    const stated = reader
      .bytes(at, DESCRIPTOR.bytes)
      .readUInt32LE(DESCRIPTOR.offsets.descriptorBytes);
    const descriptor = stated === DESCRIPTOR.bytes ? reader.sealed(DESCRIPTOR, at) : undefined;
    if (descriptor?.previousOffset !== previous) continue;
    refuseIfEncrypted(file, descriptor);
    if (descriptor.type === TYPE.device || descriptor.type === TYPE.case) {
      const text = expandText(reader.bytes(start, Math.max(at - start, 0)));
      if (text === undefined) break;
      texts.set(descriptor.type, tagsIn(text));
    }
    if (texts.size === 2) return new Map([...texts.values()].flatMap((tags) => [...tags]));
    [previous, start] = [at, at + DESCRIPTOR.bytes];
  }
  throw corrupt(file, 'its description of the device and the case is damaged');
}

export function readStart2(reader: SegmentReader, setId: string | undefined): Start {
  const tags = readTexts(reader);
  const number = (tag: string, fallback = NaN): number =>
    /^\d{1,20}$/.test(tags.get(tag) ?? '') ? Number(tags.get(tag)) : fallback;
  const mediaType = tags.get('dt') ?? '';
  if (mediaType === LOGICAL_MEDIA) throw logicalEvidence(reader.file);
  const media = vetMedia(reader.file, {
    sectorCount: number('ts'),
    sectorBytes: number('bp', SECTOR),
    sectorsPerChunk: number('sb'),
    chunkCount: number('tb', 0),
    setId,
  });
  const details = caseDetails(tags, 2);
  const kind = MEDIA_TYPES.get(mediaType);
  return {
    version: 2,
    variant: 'Ex01',
    media,
    details: kind ? { ...details, 'media-type': kind } : details,
  };
}

/** From the last to the first. */
function* sectionsOf(reader: SegmentReader): Generator<Extent & { type: number }> {
  const { file } = reader;
  for (let at = file.size - DESCRIPTOR.bytes, count = 0; count < MOST_SECTIONS; count++) {
    const descriptor = at >= FILE_HEADER_2.bytes ? reader.sealed(DESCRIPTOR, at) : undefined;
    if (count === 0 && descriptor?.type !== TYPE.next && descriptor?.type !== TYPE.done)
      throw cutOff(file, `its ${file.size} bytes do not end with a closing section`);
    if (!descriptor) throw corrupt(file, `the section at byte ${at} has a wrong checksum`);
    refuseIfEncrypted(file, descriptor);
    const { type, previousOffset } = descriptor;
    const start = previousOffset === 0 ? FILE_HEADER_2.bytes : previousOffset + DESCRIPTOR.bytes;
    if (start > at) throw corrupt(file, `the section at byte ${at} starts after its end`);
    yield { type, start, end: at };
    if (previousOffset === 0) return;
    at = previousOffset;
  }
  throw corrupt(file, `it has more than ${MOST_SECTIONS} sections`);
}

function readTable({ reader, cache, progress }: Walk, { start, end }: Extent): ChunkTable2 {
  const { file } = reader;
  const { firstChunk = 0, count = Infinity } = reader.sealed(TABLE_HEADER, start) ?? {};
  const entriesOffset = start + alignUp(TABLE_HEADER.bytes, ALIGNMENT);
  if (count > MOST_ENTRIES || entriesOffset + count * ENTRY_2.bytes + ADLER32_BYTES > end)
    throw corrupt(file, `the table at byte ${start} is damaged`);
  progress(count);
  const place = { file, cache, count, copies: [entriesOffset], isSealed: true };
  return new ChunkTable2(place, firstChunk);
}

/** Fills in the segment. If it throws, the segment has no tables. */
export function walkSections2({ segment, ...rest }: Walk): void {
  const reader = new SegmentReader(segment.file, true);
  const walk = { ...rest, segment, reader };
  const tables: ChunkTable2[] = [];
  let hasErrorList = false;
  for (const section of sectionsOf(reader)) {
    const { type, start, end } = section;
    if (type === TYPE.done && end + DESCRIPTOR.bytes === segment.file.size) segment.isLast = true;
    else if (type === TYPE.table) tables.push(readTable(walk, section));
    else if (type === TYPE.errors && !hasErrorList) {
      hasErrorList = true;
      readErrorList(walk, section, ERROR_LIST);
    } else if (type === TYPE.md5 || type === TYPE.sha1) {
      const [algorithm, layout] = type === TYPE.md5 ? ['md5', MD5] : ['sha1', SHA1];
      const stored = reader.sealed(layout, start)?.hash.toString('hex');
      if (stored) addHash(segment, algorithm, stored);
      else segment.flaws.add(`its ${algorithm} section is damaged`);
    }
  }
  for (const table of tables.reverse()) segment.tables.push(table);
  segment.hashes.reverse();
}
