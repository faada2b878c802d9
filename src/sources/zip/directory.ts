import { isUtf8 } from 'node:buffer';
import { createRequire } from 'node:module';
import type * as Yauzl from 'yauzl';
import { USE_FORMAT_RAW } from '../../advice.js';
import { fileError, messageOf, withRemedies } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { padding, struct, text, u16 } from '../../struct.js';
import { KiB, MiB } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import { cutOff, damaged } from '../archive.js';

/** yauzl reads the headers. It takes callbacks, and calls them at once if its reader does. */

const END_RECORD = struct('le', { signature: text(4), counts: padding(16), commentLength: u16 });
const END_SIGNATURE = 'PK\x05\x06';
const SPLIT_MARK = 'PK\x07\x08';
const ENTRY_SIGNATURE = 'PK\x01\x02';
/** The longest comment, and some padding after it. */
const TAIL_BYTES = 128 * KiB;
const WINDOW_BYTES = 256 * KiB;
const UTF8_FLAG = 0x800;

const MOST_ENTRIES = 65_536;
const MOST_DIRECTORY_BYTES = 16 * MiB;
const LONGEST_NAME = 4096;

const yauzl = (): typeof Yauzl => createRequire(import.meta.url)('yauzl') as typeof Yauzl;

export interface DirectoryEntry {
  readonly name: string;
  readonly header: Yauzl.Entry;
  /** Where the next member starts, or else the directory. */
  readonly limit: number;
}

type Callback<Result> = (error: Error | null, result?: Result) => void;

export class Directory {
  readonly entries: readonly DirectoryEntry[];
  private readonly zip: Yauzl.ZipFile;
  private window: { start: number; bytes: Buffer };

  constructor(readonly file: HostFile) {
    const start = Math.max(0, file.size - TAIL_BYTES);
    this.window = { start, bytes: file.readBytes(start, file.size - start) };
    const size = start + this.endIn(this.window.bytes);
    const { RandomAccessReader, fromRandomAccessReader } = yauzl();
    const reader = new (class extends RandomAccessReader {})();
    reader.read = (buffer, at, length, hostOffset, done) => {
      this.bytesAt(hostOffset, length).copy(buffer, at);
      done(null);
    };
    const options = { lazyEntries: true, autoClose: false, decodeStrings: false };
    this.zip = this.now((done) => fromRandomAccessReader(reader, size, options, done));
    this.entries = this.readEntries();
  }

  localHeaderOf({ header }: DirectoryEntry): Yauzl.LocalFileHeader {
    return this.now((done) => this.zip.readLocalFileHeader(header, done));
  }

  hasSignature(hostOffset: number, signature: string): boolean {
    return this.bytesAt(hostOffset, signature.length).toString('latin1') === signature;
  }

  /** Small reads come from one large one. */
  bytesAt(hostOffset: number, length: number): Buffer {
    const { file } = this;
    if (hostOffset + length > file.size) throw damaged(file, 'a zip header points past its end');
    const { start, bytes } = this.window;
    if (hostOffset >= start && hostOffset + length <= start + bytes.length)
      return bytes.subarray(hostOffset - start, hostOffset - start + length);
    const count = Math.max(length, Math.min(WINDOW_BYTES, file.size - hostOffset));
    this.window = { start: hostOffset, bytes: file.readBytes(hostOffset, count) };
    return this.window.bytes.subarray(0, length);
  }

  /** Where the archive ends. Some writers pad it with zeros, which yauzl would refuse. */
  private endIn(tail: Buffer): number {
    const at = tail.lastIndexOf(END_SIGNATURE, -END_RECORD.bytes, 'latin1');
    const end =
      at < 0 ? Infinity : at + END_RECORD.bytes + END_RECORD.decode(tail, at).commentLength;
    if (end > tail.length) {
      if (this.hasSignature(0, SPLIT_MARK)) throw splitArchive(this.file);
      const error = cutOff(this.file, 'the zip directory at its end is missing');
      throw withRemedies(error, USE_FORMAT_RAW);
    }
    if (isAllZeros(tail, end)) return end;
    throw damaged(this.file, 'it is truncated, or something follows the end of its zip directory');
  }

  private readEntries(): DirectoryEntry[] {
    const { zip } = this;
    const cursor = (): number => Number(zip.readEntryCursor);
    const start = cursor();
    if (zip.entryCount > MOST_ENTRIES) throw this.pastLimit(`${MOST_ENTRIES} members`);
    const headers = Array.from({ length: zip.entryCount }, () => {
      if (cursor() - start > MOST_DIRECTORY_BYTES)
        throw this.pastLimit(`${MOST_DIRECTORY_BYTES / MiB} MiB of zip directory`);
      return this.now<Yauzl.Entry>((done) => {
        zip.removeAllListeners().on('error', done);
        zip.on('entry', (entry: Yauzl.Entry) => done(null, entry)).readEntry();
      });
    });
    // A member that goes unseen may be the newest snapshot.
    if (this.hasSignature(cursor(), ENTRY_SIGNATURE))
      throw damaged(this.file, 'its zip directory has more members than it states');
    headers.sort((a, b) => a.relativeOffsetOfLocalHeader - b.relativeOffsetOfLocalHeader);
    return headers.map((header, index) => ({
      header,
      name: this.nameOf(header),
      limit: headers[index + 1]?.relativeOffsetOfLocalHeader ?? start,
    }));
  }

  /** Linux and macOS write UTF-8 without saying so. What is not valid UTF-8 is CP437. */
  private nameOf({ generalPurposeBitFlag, fileNameRaw, extraFields }: Yauzl.Entry): string {
    if (fileNameRaw.length > LONGEST_NAME) throw this.pastLimit(`${LONGEST_NAME} bytes in a name`);
    const flags = generalPurposeBitFlag | (isUtf8(fileNameRaw) ? UTF8_FLAG : 0);
    return yauzl().getFileNameLowLevel(flags, fileNameRaw, extraFields, false);
  }

  private now<Result>(ask: (done: Callback<Result>) => void): Result {
    // yauzl answers later only when it reads nothing, which is for an empty name.
    let outcome: Result | Error = new Error('a member has no name');
    ask((error, result) => void (outcome = error ?? (result as Result)));
    if (!(outcome instanceof Error)) return outcome;
    const cause = messageOf(outcome);
    if (cause.includes('multi-disk')) throw splitArchive(this.file);
    if (cause.includes('encryption')) throw encrypted(this.file);
    throw damaged(this.file, `a zip header is damaged (${cause})`);
  }

  private pastLimit(limit: string): Error {
    const cause = `it has more than the limit of ${limit}.`;
    return fileError('unsupported', this.file, cause, 'Unpack it, and open the disk.');
  }
}

function splitArchive({ path }: { path: string }): Error {
  const cause = 'it is one part of a split zip archive.';
  return fileError('unsupported', path, cause, 'Unpack it with 7-Zip, and open the disk.');
}

export function encrypted({ path }: { path: string }): Error {
  const cause = 'it is encrypted with a zip password.';
  return fileError('unsupported', path, cause, 'Unpack it with 7-Zip, and open the disk.');
}
