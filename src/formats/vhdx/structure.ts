import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { MiB } from '../../units.js';
import { endOf, NO_GUID, overlaps, type Span } from './fields.js';
import { Geometry } from './geometry.js';
import { Headers } from './header.js';
import { Replay } from './log-replay.js';
import { findActiveSequence, LARGEST_FILE, type LostLog } from './log-search.js';
import { Metadata } from './metadata.js';
import { readRegionTable, type RegionTable } from './regions.js';

export const HEADER_SECTION: Span = { hostOffset: 0, length: MiB };

/** All of an image but its BAT and its blocks, as it is once a pending log has been replayed. */
export interface Structure {
  readonly headers: Headers;
  readonly replay: Replay | undefined;
  /** The header names a log that holds no valid sequence of entries. */
  readonly lostLog: LostLog | undefined;
  /** The file, seen through `replay`. */
  readonly source: HostFile;
  readonly regions: RegionTable;
  readonly metadata: Metadata;
  readonly geometry: Geometry;
}

export interface Part extends Span {
  readonly name: string;
}

export function readStructure(file: HostFile): Structure {
  const headers = new Headers(file);
  const { replay, lostLog } = readLog(file, headers);
  const source = replay?.view ?? file;
  const regions = readRegionTable(source);
  vetParts(file, partsOf(headers, regions));
  const metadata = new Metadata(source, regions.metadata);
  const geometry = new Geometry(metadata.parameters);
  if (geometry.batBytes > regions.bat.length) {
    throw corrupt(file, `its BAT is too small for a disk of ${geometry.size} bytes`);
  }
  return { headers, replay, lostLog, source, regions, metadata, geometry };
}

/** Everything in the file that is not a block. */
export function partsOf(headers: Headers, { bat, metadata, others }: RegionTable): Part[] {
  return [
    { name: 'the header section', ...HEADER_SECTION },
    { name: 'the log', ...headers.log },
    { name: 'the BAT', ...bat },
    { name: 'the metadata region', ...metadata },
    ...others.map((region) => ({ name: 'a region of unknown kind', ...region })),
  ].filter(({ length }) => length > 0);
}

/** What a cut-off file lacks, besides blocks. */
export function missingPart({ headers, regions, replay, source }: Structure): string | undefined {
  if (replay?.cutOff) return 'data that its log has seen';
  return partsOf(headers, regions).find((part) => endOf(part) > source.size)?.name;
}

function readLog(file: HostFile, { fields, log }: Headers): { replay?: Replay; lostLog?: LostLog } {
  if (fields.logGuid === NO_GUID) return {};
  if (fields.logVersion !== 0) {
    throw fileError(
      'unsupported',
      file,
      `its pending log has the unknown version ${fields.logVersion}. Attach it in Windows once, which replays the log.`,
    );
  }
  vetParts(file, [{ name: 'the log', ...log }]);
  const sequence = findActiveSequence(file, log, fields.logGuid);
  return typeof sequence === 'string'
    ? { lostLog: sequence }
    : { replay: new Replay(file, sequence) };
}

function vetParts(file: HostFile, parts: Part[]): void {
  let before: Part | undefined;
  for (const part of parts.sort((a, b) => a.hostOffset - b.hostOffset)) {
    const { name, hostOffset, length } = part;
    if (hostOffset % MiB !== 0 || length % MiB !== 0 || endOf(part) > LARGEST_FILE) {
      throw corrupt(file, `${name} cannot have ${length} bytes at byte ${hostOffset}`);
    }
    if (before && overlaps(before, part)) throw corrupt(file, `${name} overlaps ${before.name}`);
    before = part;
  }
}
