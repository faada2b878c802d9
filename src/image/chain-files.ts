import { basename, dirname } from 'node:path';
import {
  add,
  another,
  given,
  say,
  USE_OVERLAY,
  USE_READ_ONLY,
  USE_SALVAGE,
  type Remedy,
  type Sentence,
} from '../advice.js';
import { TableCache } from '../disk/table-cache.js';
import { corrupt, fileError, hasCode, runAll, withRemedies } from '../errors.js';
import type { OpenContext, PartOptions } from '../formats/contract/format.js';
import { DescriptorPool } from '../host/descriptor-pool.js';
import type { HostFile } from '../host/host-file.js';
import { isLockedByWriter } from '../host/locks.js';
import type { OpenFileOptions } from '../host/open-file.js';
import { ifPresent } from '../host/paths.js';
import { candidatesIn, lastComponent, lookedIn } from '../sources/names.js';
import { glance, type Located, type Source } from '../sources/source.js';
import { Gate } from './gate.js';
import { identify, respectOwner, type ImageFile } from './image-file.js';
import { ownerOf } from './neighbours.js';
import { Notices } from './notices.js';
import type { ImageOptions } from './options.js';
import { sampleOf } from './probe.js';
import { refuseIfEncrypted } from './settings.js';
import { isUnpinned } from './stamp.js';
import { twinAdvice } from './twins.js';
import { isRaw, type Selection } from './unwrap.js';
import { mayBeVmwareLocked, refuseIfVmwareLocked } from './vmware-lock.js';

/** The files that one chain has open, and what its layers share. */
export class ChainFiles {
  readonly tableCache: TableCache;
  readonly gate: Gate;
  private readonly pool = new DescriptorPool();
  private readonly open = new Map<string, { file: HostFile; partOf?: ImageFile }>();
  /** What lies between a named file and the image in it, such as the tar of a tar.gz. */
  private readonly between: HostFile[] = [];
  private readonly respelled = new Set<HostFile>();
  private readonly notices: Notices;
  private isFirst = true;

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

  holds(source: Source): boolean {
    return this.open.has(source.identity);
  }

  /** Opens, locks and identifies an image that is allowed already. */
  addImage(
    entry: Source,
    selection: Selection,
    traits: Pick<ImageFile, 'named' | 'outside' | 'writable'>,
  ): ImageFile {
    const opened = this.add(entry, traits.writable);
    const identified = identify(entry, opened, selection);
    const { source, file, format, inner } = identified;
    for (const outer of inner.slice(0, -1)) this.between.push(outer);
    this.open.set(source.identity, { file });
    if (file.writable) respectOwner(file, format);
    const { path, realPath } = entry;
    const origins = new Set((entry.pieceSources ?? [entry]).map(({ origin }) => origin));
    const image = { ...identified, ...traits, entry, path, realPath, origins };
    if (isUnpinned(entry))
      this.notice(
        `${path}: its server tells no version of it, so only a change of size is noticed. Keep it unchanged.`,
      );
    if (image.isRebuilt) {
      // The file that was named is one of the parts.
      this.open.set(entry.identity, { file: opened, partOf: image });
      this.noticeRebuilt(image);
    }
    // Settings know their disks by UUID, and a long chain is not worth a look for each layer.
    if (!isRaw(selection.format) && (this.isFirst || image.description.uuid))
      refuseIfEncrypted(image);
    this.isFirst = false;
    return image;
  }

  private noticeRebuilt({ path, description: { parts = [], parent } }: ImageFile): void {
    const from =
      parts.length > 1
        ? `${parts.length} extents, of which ${parts.at(-1)} is taken for the last`
        : 'this extent';
    this.notice(
      `${path}: its descriptor is lost, so one was made in memory from ${from}.`,
      !parent && say`If it is a snapshot, give its parent with ${add('backing')}.`,
    );
  }

  /** Throws `read-only` if it cannot be written. */
  private add(source: Source, writable: boolean, partOf?: ImageFile, isSighted = false): HostFile {
    if (writable) {
      const reason = source.whyNotWritable();
      if (reason) throw cannotWrite(source, reason);
      if (!isSighted && !this.options.ignoreMachineState) refuseIfVmwareLocked(source);
    }
    const file = openLocked(source, {
      writable,
      lock: this.options.forceShare ? 'share' : 'take',
      // An image's own file stays open, and with it the lock that stands for the whole image.
      pool: partOf && source.kind === 'file' ? this.pool : undefined,
      wrapIo: this.options.wrapIo,
      onUnlocked: () => {
        if (writable && !partOf)
          this.notice(
            `${source.path}: it cannot be locked here. Make sure that nothing else uses it.`,
          );
      },
    });
    this.open.set(source.identity, { file, partOf });
    return file;
  }

  /** Takes over a file that has no name. */
  adopt(file: HostFile): void {
    this.open.set(file.path, { file });
  }

  contextFor(image: ImageFile, extra: Partial<OpenContext> = {}): OpenContext {
    return {
      writable: image.writable,
      tableCache: this.tableCache,
      keys: this.options.keys,
      salvage: this.options.salvage,
      mayDefer: this.options.deferParts && !this.options.salvage,
      hasNeighbour: (name) => image.source.places.some((place) => place.find(name)),
      openPart: (name, options = {}) => this.openPart(image, name, options),
      notice: (...words) => this.notice(...words),
      ...extra,
    };
  }

  syncAll(): void {
    this.pool.syncPutOff();
    for (const { file } of this.open.values()) file.sync();
  }

  close(): void {
    const files = [...this.open.values()].map(({ file }) => file).concat(this.between.splice(0));
    this.open.clear();
    this.pool.close();
    runAll(files.map((file) => () => file.close()));
  }

  private openPart(image: ImageFile, name: string, options: PartOptions): HostFile {
    const { places } = image.source;
    const sighted = options.deferred ? places[0].sight?.(name) : undefined;
    if (sighted && !(image.file.writable && mayBeVmwareLocked(places[0], name)))
      return this.admitPart(image, sighted, options, true);
    const [found] = candidatesIn(places, name);
    if (!found)
      throw fileError(
        'not-found',
        image,
        `its data file ${name} is missing (looked in ${lookedIn(places)}).`,
        twinAdvice(places[0], name, (twin) => !ifPresent(() => ownerOf(places[0].at(twin)))),
        "Copy it there from the VM's directory.",
        USE_SALVAGE,
      );
    const isRespelled = !found.exact && lastComponent(name) !== basename(found.path);
    if (isRespelled && !this.respelled.has(image.file)) {
      this.respelled.add(image.file);
      this.notice(`${image.path}: using ${found.path} for ${name}.`);
    }
    return this.admitPart(image, found.source(), options);
  }

  private admitPart(
    image: ImageFile,
    target: Source,
    options: PartOptions,
    isSighted = false,
  ): HostFile {
    const hasHeader = (): boolean => options.hasHeader?.(glance(target, sampleOf)) ?? false;
    this.gate.admit({ from: image, role: 'part', target, hasHeader });
    const writable = image.file.writable && !options.readOnly;
    const known = this.open.get(target.identity);
    if (!known) {
      image.origins.add(target.origin);
      return this.add(target, writable, image, isSighted);
    }
    // Layers may share a file that none of them writes, such as a flat extent.
    const sharable =
      known.partOf?.file === image.file || (known.partOf && !writable && !known.file.writable);
    if (!sharable)
      throw corrupt(image, `it names ${target.path}, which the chain uses for something else`);
    if (!writable || known.file.writable) return known.file;
    throw fileError(
      'read-only',
      image,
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

function openLocked(source: Source, options: OpenFileOptions): HostFile {
  try {
    return source.open(options);
  } catch (error) {
    if (!hasCode(error, 'in-use')) throw error;
    const readAnyway = say`To read it while it changes, use ${add('forceShare')}.`;
    throw withRemedies(error, isLockedByWriter(error) ? readAnyway : USE_READ_ONLY);
  }
}

/** For reading an image on its own, which then can have no parts. */
export function contextWithoutFiles(file: HostFile): OpenContext {
  return {
    writable: false,
    tableCache: new TableCache(),
    notice: () => undefined,
    hasNeighbour: () => false,
    openPart(name) {
      throw fileError('unsupported', file, `it needs the further file ${name}.`);
    },
  };
}
