import { basename, dirname, join } from 'node:path';
import {
  add,
  another,
  given,
  say,
  USE_OVERLAY,
  USE_READ_ONLY,
  type Remedy,
  type Sentence,
} from '../advice.js';
import { TableCache } from '../disk/table-cache.js';
import { corrupt, fileError, hasCode, runAll, withRemedies } from '../errors.js';
import type { OpenContext, PartOptions } from '../formats/contract/format.js';
import { DescriptorPool } from '../host/descriptor-pool.js';
import type { HostFile } from '../host/host-file.js';
import { isLockedByWriter } from '../host/locks.js';
import { openHostFile, type OpenFileOptions } from '../host/open-file.js';
import { exists } from '../host/paths.js';
import { withPinned, type PinnedPath } from '../host/pinned-path.js';
import { Gate } from './gate.js';
import { refuseIfVmwareLocked, whyNotWritable, type Identified } from './image-file.js';
import { glance } from './neighbours.js';
import { Notices } from './notices.js';
import type { ImageOptions } from './options.js';
import {
  foldersOf,
  lastComponent,
  lookedIn,
  placesFor,
  type Listings,
  type Located,
} from './places.js';
import { sampleOf } from './probe.js';

/** One image of a chain, open and locked, whose tables have not been read yet. */
export interface Source extends Located, Identified {
  /** The user gave its path; no image did. */
  readonly named: boolean;
  readonly outside: boolean;
  readonly writable: boolean;
  /** Its own file, and each part opened so far. */
  readonly realPaths: string[];
}

/** The files that one chain has open, and what its layers share. */
export class ChainFiles {
  readonly tableCache: TableCache;
  readonly gate: Gate;
  private readonly pool = new DescriptorPool();
  private readonly open = new Map<string, { file: HostFile; partOf?: Source }>();
  /** Thousands of extents in another letter case must not list their folder once each. */
  private readonly listings: Listings = new Map();
  private readonly respelled = new Set<HostFile>();
  private readonly notices: Notices;

  constructor(
    home: Located,
    readonly options: ImageOptions,
  ) {
    this.notices = options.notices ?? new Notices(options);
    this.gate = new Gate(dirname(home.realPath), options);
    this.tableCache = new TableCache(options.tableCacheBytes);
  }

  notice(cause: Sentence, ...remedies: Remedy[]): void {
    this.notices.tell(cause, ...remedies);
  }

  /** Under `ignoreParentId`, what hears of a base that has changed. */
  get toleratingChange(): ((notice: string) => void) | undefined {
    return this.options.ignoreParentId ? (message) => this.notice(message) : undefined;
  }

  holds(pinned: PinnedPath): boolean {
    return this.open.has(pinned.identity);
  }

  /** Opens and locks a file that is allowed already. Throws `read-only` if it cannot be written. */
  add(pinned: PinnedPath, writable: boolean, partOf?: Source): HostFile {
    if (writable) {
      const reason = whyNotWritable(pinned);
      if (reason) throw cannotWrite(pinned, reason);
      refuseIfVmwareLocked(pinned);
    }
    const file = openLocked(pinned, {
      writable,
      lock: this.options.forceShare ? 'share' : 'take',
      // An image's own file stays open, and with it the lock that stands for the whole image.
      pool: partOf && pinned.stats.isFile() ? this.pool : undefined,
      wrapIo: this.options.wrapIo,
      onUnlocked: () => {
        if (writable && !partOf)
          this.notice(
            `${pinned.path}: it cannot be locked here. Make sure that nothing else uses it.`,
          );
      },
    });
    this.open.set(pinned.identity, { file, partOf });
    return file;
  }

  /** Takes over a file that has no name. */
  adopt(file: HostFile): void {
    this.open.set(file.path, { file });
  }

  contextFor(source: Source, extra: Partial<OpenContext> = {}): OpenContext {
    return {
      writable: source.writable,
      tableCache: this.tableCache,
      keys: this.options.keys,
      salvage: this.options.salvage,
      hasNeighbour: (name) => foldersOf(source).some((folder) => exists(join(folder, name))),
      openPart: (name, options = {}) => this.openPart(source, name, options),
      notice: (...words) => this.notice(...words),
      ...extra,
    };
  }

  syncAll(): void {
    for (const { file } of this.open.values()) file.sync();
  }

  close(): void {
    const files = [...this.open.values()];
    this.open.clear();
    this.pool.close();
    runAll(
      files.map(
        ({ file }) =>
          () =>
            file.close(),
      ),
    );
  }

  private openPart(source: Source, name: string, options: PartOptions): HostFile {
    const member = source.archived?.member(name, source.file);
    if (member) return member;
    const places = source.archived ? [] : placesFor(source, name, this.listings);
    for (const { path, exact } of places) {
      if (!exact && lastComponent(name) !== basename(path) && !this.respelled.has(source.file)) {
        this.respelled.add(source.file);
        this.notice(`${source.path}: using ${path} for ${name}.`);
      }
      return withPinned(path, (target) => this.admitPart(source, target, options));
    }
    const where = source.archived ? 'the archive' : lookedIn(foldersOf(source));
    throw fileError(
      'not-found',
      source,
      `its data file ${name} is missing (looked in ${where}). Copy it there from the VM's folder.`,
    );
  }

  private admitPart(source: Source, target: PinnedPath, options: PartOptions): HostFile {
    const hasHeader = (): boolean => options.hasHeader?.(glance(target, sampleOf)) ?? false;
    this.gate.admit({ from: source, role: 'part', target, hasHeader });
    const writable = source.writable && !options.readOnly;
    const known = this.open.get(target.identity);
    if (!known) {
      source.realPaths.push(target.realPath);
      return this.add(target, writable, source);
    }
    // Layers may share a file that none of them writes, such as a flat extent.
    const sharable =
      known.partOf?.file === source.file || (known.partOf && !writable && !known.file.writable);
    if (!sharable)
      throw corrupt(source, `it names ${target.path}, which the chain uses for something else`);
    if (!writable || known.file.writable) return known.file;
    throw fileError(
      'read-only',
      source,
      `it names ${target.path} both as read-only and as writable.`,
      USE_OVERLAY,
    );
  }
}

export function cannotWrite(file: { readonly path: string }, reason: string): Error {
  return fileError(
    'read-only',
    file,
    reason,
    USE_OVERLAY,
    say`The file of ${given('overlay')} must be one that you can write.`,
    say`To get a copy that can be written, run ${another('convert')}.`,
  );
}

function openLocked(pinned: PinnedPath, options: OpenFileOptions): HostFile {
  try {
    return openHostFile(pinned, options);
  } catch (error) {
    if (!hasCode(error, 'in-use')) throw error;
    const readAnyway = say`To read it while it changes, use ${add('forceShare')}.`;
    throw withRemedies(error, isLockedByWriter(error) ? readAnyway : USE_READ_ONLY);
  }
}
