import { USE_OVERLAY } from '../../advice.js';
import type { Driver } from '../../disk/driver.js';
import { FlatDriver } from '../../disk/flat-driver.js';
import { causeOf, corrupt, fileError, hasCode, ImgmountError } from '../../errors.js';
import { MOST_OPEN_PARTS } from '../../host/descriptor-pool.js';
import type { HostFile } from '../../host/host-file.js';
import { SECTOR } from '../../units.js';
import type { OpenContext, PartOptions } from '../contract/format.js';
import { LostExtent, NoAccessExtent, ZeroExtent } from './closed-extent.js';
import { COWD } from './cowd-header.js';
import { DeferredExtent } from './deferred-extent.js';
import { FLAT_TYPES, isFlat, isNamedAsSparse, type ExtentLine } from './descriptor.js';
import { refuseEncrypted, sectorBytesOf, signedType, type DiskFile } from './disk-file.js';
import {
  CHANGE_TRACKING_VERSION,
  HOSTED,
  hostedGeometry,
  isCompressed,
  readHostedHeader,
} from './hosted-header.js';
import { SeSparseExtent } from './sesparse-extent.js';
import { readSeSparseHeader } from './sesparse-header.js';
import { SparseExtent } from './sparse-extent.js';
import { StreamExtent } from './stream-extent.js';

export interface Extent {
  readonly line: ExtentLine;
  /** Undefined for ZERO and NOACCESS. */
  readonly file: HostFile | undefined;
  /** It ignores the line's access. */
  readonly driver: Driver;
  readonly tracksChanges?: boolean;
}

const KNOWN_TYPES = [...FLAT_TYPES, 'ZERO', 'SPARSE', 'VMFSSPARSE', 'SESPARSE'];

/** Refuses by name what has its data elsewhere, or in a form that is not known. */
export function refuseUnsupported({ file, descriptor, extents }: DiskFile): void {
  refuseEncrypted(descriptor);
  const isNamed = (pattern: RegExp): boolean =>
    extents.some(({ names }) => names.some((name) => pattern.test(name)));
  const unknown = extents.find(({ type }) => !KNOWN_TYPES.includes(type))?.type;
  const statedSector = descriptor.value('ddb.logicalSectorSize');
  const clone = 'Clone it on its host with "vmkfstools -i OLD.vmdk NEW.vmdk -d thin".';
  const problem = [
    (/^vmfs(raw|rdm|passthrough)/i.test(descriptor.value('createType') ?? '') ||
      /^VMFS(RDM|RAW)/.test(unknown ?? '')) &&
      'it is a raw device mapping: its data is on a LUN of the ESXi host, not in any file. ' +
        `Attach that LUN, and open that as a raw disk. ${clone.replace('Clone', 'Or clone')}`,
    isNamed(/^\\\\\.\\/) &&
      'it stands for a physical drive of a Windows host. Attach that drive, and open that as a raw disk.',
    isNamed(/^(vsan|vvol):\/\//i) && `its data is a vSAN or vVol object, not a file. ${clone}`,
    unknown && `it has an extent of the unknown type ${unknown}. ${clone}`,
    statedSector !== undefined &&
      !sectorBytesOf(descriptor) &&
      `its ddb.logicalSectorSize is "${statedSector.slice(0, 20)}", not 512 or 4096. Correct it.`,
  ].find(Boolean);
  if (problem) throw fileError('unsupported', file, problem);
}

/** Opens the extents of one disk, and reads their headers. */
export class ExtentOpener {
  /** The files that some RW extent uses, by name. */
  private readonly written: Set<string | undefined>;

  constructor(
    private readonly disk: DiskFile,
    private readonly context: OpenContext,
  ) {
    refuseUnsupported(disk);
    const lines = disk.extents.filter(({ access }) => access === 'RW');
    this.written = new Set(lines.map(({ names }) => names[0]));
  }

  /**
   * Opens every extent. One that is damaged costs only its own part of a disk that is read.
   * Of more than can be open at once, most are only found and vetted, and `onLoad` hears of each
   * before it is first used.
   */
  openAll(onLoad: (extent: Extent) => void): Extent[] {
    const { disk, context } = this;
    const errors: ImgmountError[] = [];
    const defers = context.mayDefer && disk.extents.length > MOST_OPEN_PARTS;
    const extents = disk.extents.map((line, index) => {
      // The ends are opened: their locks show a writer that came through another descriptor.
      const isEnd = index === 0 || index === disk.extents.length - 1;
      try {
        return defers && !isEnd ? this.defer(line, onLoad) : this.open(line);
      } catch (error) {
        const isMissing = context.salvage && hasCode(error, 'not-found');
        if (!(error instanceof ImgmountError)) throw error;
        if (!isMissing && !['corrupt', 'truncated'].includes(error.code)) throw error;
        errors.push(error);
        return { line, file: undefined, driver: new LostExtent(disk.file.path, line.size, error) };
      }
    });
    const [first] = errors;
    if (!first) return extents;
    if (!extents.some(({ file }) => file)) throw first;
    const loss = `${errors.length} of its extents cannot be read. ${causeOf(first)}`;
    if (context.writable) throw fileError('read-only', disk.file, loss, USE_OVERLAY);
    context.notice(`${disk.file.path}: ${loss}`);
    return extents;
  }

  open(line: ExtentLine): Extent {
    const { path } = this.disk.file;
    if (line.access === 'NOACCESS')
      return { line, file: undefined, driver: new NoAccessExtent(path, line.size) };
    if (line.type === 'ZERO')
      return { line, file: undefined, driver: new ZeroExtent(path, line.size) };
    return this.load(line, this.disk.header ? this.disk.file : this.openFile(line));
  }

  private defer(line: ExtentLine, onLoad: (extent: Extent) => void): Extent {
    if (line.access === 'NOACCESS' || line.type === 'ZERO') return this.open(line);
    const file = this.openFile(line, true);
    // What is wrong at first sight is told now.
    if (file.size < SECTOR || (line.hostOffset !== 0 && !isFlat(line)))
      return this.load(line, file);
    const driver = new DeferredExtent(line.size, () => {
      // Opened here, where a failure costs one request. In a flush it would end all writing.
      file.descriptor();
      const extent = this.load(line, file);
      onLoad(extent);
      return extent.driver;
    });
    return { line, file, driver };
  }

  private load(line: ExtentLine, file: HostFile): Extent {
    if (isFlat(line)) {
      this.refuseIfSparse(file, line);
      return { line, file, driver: new FlatDriver(file, line.size, line.hostOffset) };
    }
    if (line.hostOffset !== 0)
      throw this.disk.descriptor.invalid(`gives an offset for the sparse extent ${line.names[0]}`);
    return { line, file, ...this.openSparse(file, line) };
  }

  /** A slip in a descriptor made by hand. The name must agree, as a guest can write any header. */
  private refuseIfSparse(file: HostFile, line: ExtentLine): void {
    if (line.hostOffset !== 0 || !isNamedAsSparse(line)) return;
    const type = signedType(file.readBytes(0, Math.min(file.size, SECTOR)));
    if (!type) return;
    throw this.disk.descriptor.invalid(
      `lists ${line.names[0]} as ${line.type}, but it is a ${type} extent`,
    );
  }

  private openSparse(file: HostFile, line: ExtentLine): Pick<Extent, 'driver' | 'tracksChanges'> {
    const { tableCache, salvage = false } = this.context;
    const sizeWithin = ({ capacity }: { capacity: number }): number => {
      if (line.size <= capacity) return line.size;
      throw corrupt(file, `it holds ${capacity} bytes, but its descriptor expects ${line.size}`);
    };
    if (line.type === 'SESPARSE') {
      const header = readSeSparseHeader(file);
      return { driver: new SeSparseExtent(file, header, sizeWithin(header), tableCache) };
    }
    if (line.type === 'VMFSSPARSE') {
      const geometry = COWD.read(file);
      return { driver: new SparseExtent(file, COWD, geometry, sizeWithin(geometry), tableCache) };
    }
    const header = readHostedHeader(file);
    const geometry = hostedGeometry(file, header);
    const size = sizeWithin(geometry);
    if (isCompressed(header))
      return { driver: new StreamExtent(file, header, size, tableCache, salvage) };
    return {
      driver: new SparseExtent(file, HOSTED, geometry, size, tableCache),
      tracksChanges: header.version === CHANGE_TRACKING_VERSION,
    };
  }

  private openFile(line: ExtentLine, deferred = false): HostFile {
    const options: PartOptions = {
      deferred,
      readOnly: !this.written.has(line.names[0]),
      hasHeader: isFlat(line) ? undefined : ({ head }) => signedType(head) === line.type,
    };
    let firstError: unknown;
    for (const name of line.names) {
      try {
        return this.context.openPart(name, options);
      } catch (error) {
        if (!hasCode(error, 'not-found')) throw error;
        firstError ??= error;
      }
    }
    throw firstError;
  }
}

interface Sharing<Kind> {
  readonly pair: readonly [Kind, Kind];
  readonly file: HostFile;
  readonly hostOffset: number;
  readonly hostEnd: number;
}

/** The bytes that two extents both use, so that writing one would change the other. */
export function* sharedBytes<Kind extends Extent>(
  extents: readonly Kind[],
): Generator<Sharing<Kind>> {
  const endOf = ({ line }: Extent): number =>
    isFlat(line) ? line.hostOffset + line.size : Infinity;
  const furthest = new Map<HostFile, Kind>();
  for (const extent of extents.toSorted((a, b) => a.line.hostOffset - b.line.hostOffset)) {
    const { file, line } = extent;
    if (!file || line.size === 0) continue;
    const other = furthest.get(file);
    if (other && line.hostOffset < endOf(other)) {
      const hostEnd = Math.min(endOf(other), endOf(extent));
      yield { pair: [other, extent], file, hostOffset: line.hostOffset, hostEnd };
    }
    if (!other || endOf(extent) > endOf(other)) furthest.set(file, extent);
  }
}

export function sharedFile(extents: readonly Extent[]): HostFile | undefined {
  const [first] = sharedBytes(extents);
  return first?.file;
}
