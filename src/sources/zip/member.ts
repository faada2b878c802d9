import { crc32 } from 'node:zlib';
import { fileError } from '../../errors.js';
import { HostFile } from '../../host/host-file.js';
import { inflater, lzmaDecoder } from '../../host/stream-decoders.js';
import { duringLongWork } from '../../long-work.js';
import { big64, bytes, struct, u16 } from '../../struct.js';
import { MiB } from '../../units.js';
import { damaged } from '../archive.js';
import { BZIP2, GZIP, XZ, ZSTD } from '../codecs.js';
import { chunksOf, type Codec, type Packed } from '../decoding.js';
import type { Source } from '../source.js';
import { RangeIo, type Piece } from '../spliced-io.js';
import { keyOf, openUnpacked } from '../unpacking.js';
import { deflate64Decoder } from './deflate64.js';
import { encrypted, type Directory, type DirectoryEntry } from './directory.js';

export const STORED = 0;
const LZMA: Codec = { name: 'LZMA', decoder: () => lzmaDecoder('alone'), package: XZ.package };
const CODECS: Readonly<Record<number, Codec>> = {
  8: { name: 'Deflate', decoder: () => inflater('bare'), package: GZIP.package },
  9: { name: 'Deflate64', decoder: deflate64Decoder, package: '@zip.js/zip.js' },
  12: BZIP2,
  14: LZMA,
  93: ZSTD,
  95: XZ,
};
const OTHER_METHODS: Readonly<Record<number, string>> = {
  ...{ 1: 'Shrink', 2: 'Reduce', 3: 'Reduce', 4: 'Reduce', 5: 'Reduce', 6: 'Implode' },
  ...{ 10: 'DCL Implode', 94: 'MP3', 96: 'JPEG', 97: 'WavPack', 98: 'PPMd' },
};

const FLAG = { lzmaEndMark: 0x02, dataDescriptor: 0x08 } as const;
const DATA_DESCRIPTOR_SIGNATURE = 'PK\x07\x08';
/** Descriptors and settings are this small, and cost one read. */
const ALWAYS_VERIFIED_BYTES = MiB;

const LZMA_HEADER = struct('le', { version: u16, propertiesSize: u16, properties: bytes(5) });
const ALONE_HEADER = struct('le', { properties: bytes(5), size: big64 });
const UNKNOWN_SIZE = 2n ** 64n - 1n;

export function openMember(directory: Directory, entry: DirectoryEntry, source: Source): HostFile {
  const { header } = entry;
  const { path } = source;
  const { file } = directory;
  if (header.isEncrypted()) throw encrypted(source);
  const codec = CODECS[header.compressionMethod];
  if (!codec && header.compressionMethod !== STORED) throw unknownMethod(source, entry);
  const range = rangeOf(directory, entry);
  if (!codec) {
    if (range.length <= ALWAYS_VERIFIED_BYTES || !fillsItsPlace(directory, entry, range))
      verifyStored(source, file, range, header.crc32);
    return new HostFile(path, new RangeIo(file, range), { writable: false, regular: true });
  }
  const parts = codec === LZMA ? asLzmaFile(directory, entry, range) : [range];
  const expected = { bytes: header.uncompressedSize, crc32: header.crc32 };
  const key = keyOf(source, String(header.crc32));
  return openUnpacked(key, { path, codec, file, parts }, expected);
}

function unknownMethod(source: Source, { header }: DirectoryEntry): Error {
  const name = OTHER_METHODS[header.compressionMethod];
  return fileError(
    'unsupported',
    source,
    `it is compressed with zip method ${header.compressionMethod}${name ? ` (${name})` : ''}, which is not supported.`,
    'Unpack it with 7-Zip, and open the disk.',
  );
}

/** Its stored bytes, which follow a second header. */
function rangeOf(directory: Directory, entry: DirectoryEntry): Piece {
  const { header, name } = entry;
  const local = directory.localHeaderOf(entry);
  const spelling = (raw: Buffer): string => raw.toString('latin1').replaceAll('\\', '/');
  if (
    spelling(local.fileName) !== spelling(header.fileNameRaw) ||
    local.compressionMethod !== header.compressionMethod
  )
    throw damaged(directory.file, `the two zip headers of ${name} disagree`);
  if (local.fileDataStart + header.compressedSize > entry.limit)
    throw overlapping(directory.file, entry);
  return { hostOffset: local.fileDataStart, length: header.compressedSize };
}

export function overlapping(file: HostFile, { name }: DirectoryEntry): Error {
  return damaged(file, `${name} overlaps what follows it in the archive`);
}

/** The headers have no checksum. If a damaged one has moved the range, that leaves a gap. */
function fillsItsPlace(directory: Directory, entry: DirectoryEntry, range: Piece): boolean {
  const end = range.hostOffset + range.length;
  return entry.header.generalPurposeBitFlag & FLAG.dataDescriptor
    ? directory.hasSignature(end, DATA_DESCRIPTOR_SIGNATURE)
    : end === entry.limit;
}

function verifyStored(source: Source, file: HostFile, range: Piece, expected: number): void {
  let [done, checksum] = [0, 0];
  duringLongWork(`Verifying ${source.path}`, range.length, (progress) => {
    for (const chunk of chunksOf(file, [range])) {
      checksum = crc32(chunk, checksum);
      progress((done += chunk.length));
    }
  });
  if (checksum !== expected) throw damaged(source, 'its checksum is wrong');
}

/** liblzma takes the same stream behind the header of an `.lzma` file. */
function asLzmaFile(directory: Directory, entry: DirectoryEntry, range: Piece): Packed['parts'] {
  const { header, name } = entry;
  const stored = directory.bytesAt(range.hostOffset, LZMA_HEADER.bytes);
  const { propertiesSize, properties } = LZMA_HEADER.decode(stored);
  if (
    range.length < LZMA_HEADER.bytes ||
    propertiesSize !== properties.length ||
    !Number.isSafeInteger(header.uncompressedSize)
  )
    throw damaged(directory.file, `the LZMA header of ${name} is damaged`);
  const hasEndMark = header.generalPurposeBitFlag & FLAG.lzmaEndMark;
  const size = hasEndMark ? UNKNOWN_SIZE : BigInt(header.uncompressedSize);
  return [
    ALONE_HEADER.encode({ properties, size }),
    { hostOffset: range.hostOffset + LZMA_HEADER.bytes, length: range.length - LZMA_HEADER.bytes },
  ];
}
