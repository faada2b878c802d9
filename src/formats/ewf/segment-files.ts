import { basename } from 'node:path';
import { USE_SALVAGE } from '../../advice.js';
import { fileError, hasCode, type ImgmountError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import type { OpenContext } from '../contract/format.js';
import { FILE_HEADER_2, hasSignature, parseFileHeader, segmentNumberIn } from './file-header.js';
import { differenceFrom } from './media.js';
import { firstNameFor, segmentName } from './names.js';
import { readStart1, walkSections1 } from './sections-1.js';
import { readStart2, walkSections2 } from './sections-2.js';
import { SegmentReader, type Segment, type Start, type Walk } from './segment.js';

/** Reads the first sections of a first segment, and refuses any other file by name. */
export function readStart(file: HostFile): Start {
  const reader = new SegmentReader(file);
  const head = file.readBytes(0, Math.min(file.size, FILE_HEADER_2.bytes));
  const { version, segmentNumber, setId } = parseFileHeader(
    file,
    Buffer.concat([head], FILE_HEADER_2.bytes),
  );
  if (segmentNumber === 1 || head.length < FILE_HEADER_2.bytes)
    return version === 1 ? readStart1(reader) : readStart2(reader, setId);
  const firstName = firstNameFor(basename(file.path), segmentNumber);
  if (!firstName) throw misplaced(file, segmentNumber, 1);
  throw fileError(
    'not-found',
    file,
    `it is segment ${segmentNumber} of an EWF image, which starts with ${firstName}.`,
    'Put all segments into one directory, and name the first.',
  );
}

function misplaced(file: HostFile, found: number, wanted: number): ImgmountError {
  return fileError(
    'corrupt',
    file,
    `it is segment ${found} of an EWF image, and stands in the place of segment ${wanted}.`,
    'Give each segment its original name.',
  );
}

/** A segment as far as it can be trusted, and what is wrong with the rest. */
export type Scan =
  | { readonly segment: Segment; readonly problem?: undefined }
  | { readonly segment?: Segment; readonly problem: ImgmountError };

/** Finds the files of one set by their numbers, which count from 1, and reads their sections. */
export class SegmentFiles {
  private readonly firstName: string;

  constructor(
    private readonly first: HostFile,
    private readonly start: Start,
    private readonly context: OpenContext,
  ) {
    this.firstName = basename(first.path);
  }

  nameOf(number: number): string | undefined {
    return segmentName(this.firstName, number);
  }

  /** The highest number that is reached with at most `gap` missing files in a row. */
  lastPresent(gap: number): number {
    let last = 1;
    for (let number = 2, name; number <= last + gap + 1 && (name = this.nameOf(number)); number++)
      if (this.context.hasNeighbour(name)) last = number;
    return last;
  }

  missing(number: number): ImgmountError {
    const name = this.nameOf(number);
    if (name === undefined) {
      return fileError(
        'not-found',
        this.first,
        `it needs a segment ${number}, whose name cannot be told from its own.`,
        'Give each segment its original name, as in disk.E01 and disk.E02.',
        USE_SALVAGE,
      );
    }
    return fileError(
      'not-found',
      this.first,
      `its segment ${name} is missing.`,
      'Copy it beside the others.',
      USE_SALVAGE,
    );
  }

  scan(number: number, progress: Walk['progress']): Scan {
    const { start } = this;
    let segment: Segment | undefined;
    let problem: ImgmountError | undefined;
    try {
      const file = this.open(number);
      const reader = new SegmentReader(file);
      this.vetHeader(reader, number);
      segment = { file, tables: [], isLast: false, hashes: [], unacquired: [], flaws: new Set() };
      const walk = { reader, segment, start, cache: this.context.tableCache, progress };
      (start.version === 1 ? walkSections1 : walkSections2)(walk);
    } catch (error) {
      if (!hasCode(error, 'corrupt', 'truncated', 'not-found')) throw error;
      problem = error;
    }
    if (!segment) return { problem: problem as ImgmountError };
    const difference = segment.geometry && differenceFrom(start.media, segment.geometry);
    return difference ? { problem: this.foreign(segment.file, difference) } : { segment, problem };
  }

  private open(number: number): HostFile {
    if (number === 1) return this.first;
    const name = this.nameOf(number);
    try {
      if (name !== undefined)
        return this.context.openPart(name, { hasHeader: hasSignature, readOnly: true });
    } catch (error) {
      if (!hasCode(error, 'not-found')) throw error;
    }
    throw this.missing(number);
  }

  private vetHeader(reader: SegmentReader, number: number): void {
    const { file } = reader;
    const head = reader.bytes(0, FILE_HEADER_2.bytes);
    if (segmentNumberIn(head) === undefined) throw this.foreign(file, 'it has no EWF signature');
    const header = parseFileHeader(file, head);
    const difference =
      header.version === this.start.version
        ? differenceFrom(this.start.media, header)
        : 'it has another version of the format';
    if (difference) throw this.foreign(file, difference);
    if (header.segmentNumber !== number) throw misplaced(file, header.segmentNumber, number);
  }

  private foreign(file: HostFile, difference: string): ImgmountError {
    return fileError(
      'corrupt',
      file,
      `it does not belong to ${this.firstName}: ${difference}.`,
      'Put the right segment in its place.',
      USE_SALVAGE,
    );
  }
}
