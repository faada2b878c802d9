import { decompress } from '../../disk/codecs.js';
import type { CompressedCluster, Run } from '../../disk/driver.js';
import type { TableCache } from '../../disk/table-cache.js';
import { corrupt, fileError, hasCode, messageOf } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignDown, KiB, MiB, SECTOR } from '../../units.js';
import { isAllZeros } from '../../zeros.js';
import type { Findings, GuestRange } from '../contract/findings.js';
import { ClosedExtent } from './closed-extent.js';
import { ENTRY_BYTES } from './geometry.js';
import { ABSENT, GrainTables, PRIMARY } from './grain-tables.js';
import {
  FLAG,
  GD_AT_END,
  HOSTED_HEADER,
  HOSTED_MAGIC,
  hostedGeometry,
  type HostedHeader,
} from './hosted-header.js';
import {
  GRAIN_MARKER,
  MARKER,
  METADATA_MARKER,
  prefixedSize,
  SIZE_PREFIX_BYTES,
} from './stream-markers.js';
import { StreamScan } from './stream-scan.js';
import { forEachGrain, tablePairs } from './survey.js';

const FOOTER = 'the footer of this stream-optimized disk';
const LARGEST_GRAIN = 16 * MiB;
/** How far from the end the footer is looked for: first nearby, then behind any padding. */
const FOOTER_WINDOWS = [4 * KiB, 16 * MiB];

function cutOff(file: HostFile, what: string): Error {
  return fileError(
    'truncated',
    file,
    `the file is truncated: ${what} is missing. Copy or download it again.`,
  );
}

/**
 * The header with the directory's real place, which a writer of a stream knows only at the end.
 * Undefined if the footer that has it is missing.
 */
function withFooter(file: HostFile, header: HostedHeader): HostedHeader | undefined {
  if (header.gdOffset !== GD_AT_END && header.gdOffset !== 0n) return header;
  const end = alignDown(file.size, SECTOR);
  for (const windowBytes of FOOTER_WINDOWS) {
    const tail = file.readBytes(Math.max(end - windowBytes, 0), Math.min(windowBytes, end));
    for (let at = tail.length - SECTOR; at >= SECTOR; at -= SECTOR) {
      if (tail.toString('latin1', at, at + HOSTED_MAGIC.length) !== HOSTED_MAGIC) continue;
      const marker = METADATA_MARKER.decode(tail, at - SECTOR);
      if (marker.size !== 0 || marker.type !== MARKER.footer) continue;
      const footer = HOSTED_HEADER.decode(tail, at);
      const facts = ['capacity', 'grainSize', 'numGTEsPerGT'] as const;
      if (facts.some((fact) => footer[fact] !== header[fact]))
        throw corrupt(file, 'its footer describes another disk than its header');
      return { ...header, gdOffset: footer.gdOffset };
    }
  }
  return undefined;
}

/** A stream-optimized extent, read through its tables like any other. */
export class StreamExtent extends ClosedExtent {
  private readonly tables: GrainTables;
  /** Stands in for the tables of a stream that is cut off before its directory. */
  private readonly scan: StreamScan | undefined;
  private readonly hasMarkers: boolean;
  private readonly marker = Buffer.alloc(GRAIN_MARKER.bytes);
  private last: { guestOffset: number; cluster: CompressedCluster } | undefined;

  constructor(
    private readonly file: HostFile,
    header: HostedHeader,
    size: number,
    cache: TableCache,
    salvage: boolean,
  ) {
    const complete = withFooter(file, header);
    const geometry = hostedGeometry(file, complete ?? header);
    super(file.path, size, geometry.grainBytes);
    if (geometry.grainBytes > LARGEST_GRAIN)
      throw corrupt(file, `its compressed grains have ${geometry.grainBytes} bytes`);
    this.hasMarkers = (header.flags & FLAG.markers) !== 0;
    this.tables = new GrainTables(file, geometry, cache);
    if (!complete && !(salvage && this.hasMarkers)) throw cutOff(file, FOOTER);
    if (complete === header && !salvage) this.refuseIfCutOff();
    const problem = this.tables.copies[PRIMARY]?.problem;
    if (salvage && this.hasMarkers && (!complete || problem))
      this.scan = new StreamScan(file, geometry);
  }

  map(guestOffset: number, length: number): Run {
    if (this.scan) return this.mapScanned(this.scan, guestOffset, length);
    const { tables, clusterBytes: grainBytes } = this;
    const { tableSpan, tableEntries } = tables.geometry;
    const sector = tables.checkedTableSector(Math.floor(guestOffset / tableSpan));
    const index = Math.floor((guestOffset % tableSpan) / grainBytes);
    const offsetInCluster = guestOffset % grainBytes;
    const entry = tables.entry(sector, index);
    if (tables.points(entry)) return this.runIn(entry, guestOffset, length);
    const most = Math.min(Math.ceil((offsetInCluster + length) / grainBytes), tableEntries - index);
    const count = tables.runLength(sector, index, most, entry, 0);
    length = Math.min(length, count * grainBytes - offsetInCluster);
    return { kind: entry === ABSENT ? 'absent' : 'zero', length };
  }

  /** Expands every grain, since each has a checksum. Returns how many there are. */
  check(findings: Findings, progress: (guestOffset: number) => void): number {
    const { tables, scan, clusterBytes } = this;
    const { capacity } = tables.geometry;
    const output = Buffer.allocUnsafeSlow(clusterBytes);
    let grains = 0;
    const checkGrain = (sector: number, offset: number): void => {
      progress(offset);
      grains++;
      const guest = { offset, length: Math.min(clusterBytes, capacity - offset) };
      this.checkGrain(sector, guest, output, findings);
    };
    if (scan) {
      scan.sectors.forEach((sector, index) => checkGrain(sector, scan.guestOffsets[index] ?? 0));
      const unknown = { offset: scan.knownEnd, length: capacity - scan.knownEnd };
      findings.corruption(
        'the stream has lost its grain directory or its footer, as when it is truncated',
        unknown.length > 0 ? unknown : undefined,
      );
      return grains;
    }
    for (const pair of tablePairs(tables, findings)) {
      forEachGrain(tables, pair, (sector = ABSENT, index) =>
        checkGrain(sector, tables.guestRange(pair.table, index).offset),
      );
    }
    return grains;
  }

  private checkGrain(sector: number, guest: GuestRange, output: Buffer, findings: Findings): void {
    const what = `the grain for guest offset ${guest.offset}, at byte ${sector * SECTOR},`;
    let stored: Buffer;
    try {
      const { hostOffset, storedBytes } = this.grainAt(sector, guest.offset);
      stored = this.file.readBytes(hostOffset, storedBytes);
    } catch (error) {
      if (hasCode(error, 'truncated')) return findings.pastEnd(what, guest);
      if (!hasCode(error, 'corrupt')) throw error;
      return findings.corruption(`${what} has a wrong marker`, guest);
    }
    try {
      if (decompress('zlib', stored, output) < guest.length)
        findings.corruption(`${what} is too short`, guest);
    } catch (error) {
      findings.corruption(`${what} cannot be expanded: ${messageOf(error)}`, guest);
    }
  }

  private mapScanned(scan: StreamScan, guestOffset: number, length: number): Run {
    if (guestOffset >= scan.knownEnd)
      throw cutOff(this.file, `the part from guest offset ${scan.knownEnd} on`);
    const index = scan.indexFrom(alignDown(guestOffset, this.clusterBytes));
    const next = scan.guestOffsets[index] ?? scan.knownEnd;
    if (next > guestOffset) return { kind: 'absent', length: Math.min(length, next - guestOffset) };
    return this.runIn(scan.sectors[index] as number, guestOffset, length);
  }

  private runIn(sector: number, guestOffset: number, length: number): Run {
    const offsetInCluster = guestOffset % this.clusterBytes;
    const cluster = this.grainAt(sector, guestOffset - offsetInCluster);
    length = Math.min(length, this.clusterBytes - offsetInCluster);
    return { kind: 'compressed', length, cluster, offsetInCluster };
  }

  private grainAt(sector: number, guestOffset: number): CompressedCluster {
    if (this.last?.guestOffset === guestOffset) return this.last.cluster;
    const { file, clusterBytes, marker } = this;
    const mostBytes = 2 * clusterBytes + SECTOR;
    let hostOffset = sector * SECTOR;
    let storedBytes = Math.max(Math.min(mostBytes, file.size - hostOffset), 1);
    if (file.readUpTo(marker, 0, marker.length, hostOffset) < marker.length)
      throw cutOff(file, `the grain at byte ${hostOffset}`);
    const prefixed = this.hasMarkers ? undefined : prefixedSize(marker, mostBytes);
    if (prefixed) [hostOffset, storedBytes] = [hostOffset + SIZE_PREFIX_BYTES, prefixed];
    if (this.hasMarkers) {
      const { lba, size } = GRAIN_MARKER.decode(marker);
      // Some versions of QEMU wrote the place in bytes.
      if ((lba * SECTOR !== guestOffset && lba !== guestOffset) || size === 0 || size > mostBytes)
        throw corrupt(file, `byte ${hostOffset} is not the grain for guest offset ${guestOffset}`);
      hostOffset += marker.length;
      storedBytes = size;
    }
    if (hostOffset + storedBytes > file.size) throw cutOff(file, `the grain at byte ${hostOffset}`);
    const neededBytes = Math.min(clusterBytes, this.tables.geometry.capacity - guestOffset);
    const codec = 'zlib' as const;
    const cluster = { file, hostOffset, storedBytes, codec, clusterBytes, neededBytes };
    this.last = { guestOffset, cluster };
    return cluster;
  }

  /** Without a footer, the sign of a whole file is its last grain: streams are written in order. */
  private refuseIfCutOff(): void {
    const { tables, file } = this;
    const { tableCount, tableBytes } = tables.geometry;
    const buffer = Buffer.allocUnsafe(tableBytes);
    for (let table = tableCount - 1; table >= 0; table--) {
      const sector = tables.tableSector(PRIMARY, table);
      const problem = tables.misplacement(PRIMARY, sector);
      if (problem && !problem.overlaps) throw cutOff(file, problem.what);
      if (problem || !tables.points(sector)) continue;
      const entries = tables.readTable(sector, table, buffer);
      if (isAllZeros(entries)) continue;
      for (let index = entries.length / ENTRY_BYTES - 1; index >= 0; index--) {
        const entry = entries.readUInt32LE(index * ENTRY_BYTES);
        if (!tables.points(entry)) continue;
        try {
          this.grainAt(entry, tables.guestRange(table, index).offset);
        } catch (error) {
          // Other damage costs only that grain.
          if (!hasCode(error, 'corrupt')) throw error;
        }
        return;
      }
    }
  }
}
