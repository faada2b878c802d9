import { basename } from 'node:path';
import { add, advice, say, USE_BACKING } from '../advice.js';
import { adviceOf, corrupt, errorWith, fileError, hasCode, ImgmountError } from '../errors.js';
import type { Description, ParentLink } from '../formats/contract/description.js';
import { RAW } from '../formats/list.js';
import { concealed, isUrl, withoutSecrets } from '../links.js';
import { machineKindOf } from '../machines/list.js';
import { sourceAt } from '../sources/list.js';
import { candidatesIn, lastComponent, lookedIn, type Candidate } from '../sources/names.js';
import type { Source } from '../sources/source.js';
import type { ChainFiles } from './chain-files.js';
import { entryFor, traitsOf, type Entry } from './entry.js';
import { hasImageHeader, identifyAtGlance, type ImageFile } from './image-file.js';
import { neighbourAt, neighboursOf, parentPlaces } from './neighbours.js';
import type { ImageOptions } from './options.js';
import { admitPiece, coversOnly, wholeOf } from './pieces.js';
import { settingsLinking } from './settings.js';
import { stampIn } from './stamp.js';
import { mayBeNow, twinAdvice } from './twins.js';
import { isRaw, type Selection } from './unwrap.js';

export interface ParentRequest {
  /** A path that the user gave for it. */
  readonly given?: string;
  /** For a commit. */
  readonly writable?: boolean;
  readonly ignoreId?: boolean;
}

function hasWantedId(link: ParentLink, { id, uuid }: Description): boolean {
  if (link.uuid !== undefined && link.uuid !== uuid) return false;
  return !link.ids?.length || (id !== undefined && link.ids.includes(id));
}

/** Finds, vets and opens the parent that `child` links to. */
export function openParent(
  files: ChainFiles,
  child: ImageFile,
  link: ParentLink,
  request: ParentRequest,
): ImageFile {
  const selection = { format: link.format, disk: stampIn(child)?.disk || undefined };
  const search = new ParentSearch(files, child, link, selection, request);
  const parent = request.given === undefined ? search.find() : search.openGiven(request.given);
  const lostDescriptor = parent.isRebuilt || (parent.format === RAW && link.format === 'vmdk');
  if (child.isRebuilt || lostDescriptor) return unproven(files, child, parent);
  if (hasWantedId(link, parent.description)) return parent;
  const otherImage = link.uuid !== undefined && link.uuid !== parent.description.uuid;
  // VirtualBox leaves the child's record as it is when it merges a snapshot away.
  const settings = !otherImage && link.uuid !== undefined && settingsLinking(child, parent);
  if (settings) {
    files.notice(
      `${child.path}: its parent ${parent.path} has changed since, as when a snapshot is deleted. ${settings.path} lists this chain, so it is used.`,
    );
    return parent;
  }
  const [wanted, found] = otherImage
    ? [link.uuid, parent.description.uuid]
    : [link.ids?.[0], parent.description.id];
  const mismatch = `its parent should have the id ${wanted}, but ${parent.path} has ${found ?? 'none'}`;
  if (request.ignoreId) {
    files.notice(`${child.path}: ${mismatch}. What you read may be inconsistent.`);
    return parent;
  }
  throw fileError(
    'parent-mismatch',
    child,
    `${mismatch}: it was written after the snapshot was taken, or is another disk.`,
    USE_BACKING,
    say`To read it as it is, use ${add('ignoreParentId')}.`,
  );
}

/** Without both descriptors, only the size can speak against the pair. */
function unproven(files: ChainFiles, child: ImageFile, parent: ImageFile): ImageFile {
  if (stampIn(child)) return parent;
  if (child.description.size !== parent.description.size)
    throw fileError(
      'parent-mismatch',
      child,
      `it has ${child.description.size} bytes and ${parent.path} has ${parent.description.size}, so that is not its parent.`,
      USE_BACKING,
    );
  files.notice(
    `${child.path}: with a descriptor lost, nothing proves that ${parent.path} is its parent.`,
  );
  return parent;
}

/** `disk` is about the child, so it is no way to choose among the disks of a parent's machine. */
function entryOfParent(address: string, options: ImageOptions): Entry {
  try {
    return entryFor(address, { ...options, disk: undefined, severalDisks: undefined });
  } catch (error) {
    if (!hasCode(error, 'invalid-argument')) throw error;
    throw errorWith(error.code, advice(adviceOf(error).cause, "Name the parent's own file."));
  }
}

class ParentSearch {
  constructor(
    private readonly files: ChainFiles,
    private readonly child: ImageFile,
    private readonly link: ParentLink,
    private readonly selection: Selection,
    private readonly request: ParentRequest,
  ) {}

  openGiven(given: string): ImageFile {
    const { link, child, files, request } = this;
    const named = sourceAt(given);
    const isMachine = named.kind === 'folder' || machineKindOf(named.path) !== undefined;
    // The stated format is that of a descriptor, which a flat extent may have lost.
    const isBareExtent = /-flat\.vmdk$/i.test(given) && link.format === 'vmdk';
    const entry = entryOfParent(given, {
      ...files.options,
      format: isMachine || isBareExtent ? undefined : link.format,
      onePiece: isRaw(link.format) && coversOnly(child.description, named),
    });
    const format = entry.format ?? (isMachine ? link.format : undefined);
    const parent = this.open(entry.source, traitsOf(entry, request.writable ?? false), format);
    return { ...parent, namedBy: entry.namedBy ?? parent.namedBy };
  }

  /** The first candidate with the right id, or else the first that could be opened at all. */
  find(): ImageFile {
    if (this.child.isRebuilt)
      throw fileError(
        'parent-missing',
        this.child,
        'it holds the changes of a snapshot, and the descriptor that named its parent is lost.',
        say`Give its parent with ${add('backing')}, and repeat that for each level.`,
      );
    const [url = ''] = this.link.names;
    if (this.link.refusal && isUrl(url)) {
      this.files.gate.admitUrl(this.child, url);
      const candidate = {
        path: withoutSecrets(url),
        exact: true,
        source: () => sourceAt(concealed(url)),
      };
      return this.follow(candidate, false) as ImageFile;
    }
    if (this.link.refusal)
      throw fileError(
        'unsupported',
        this.child,
        this.link.refusal,
        say`Give a copy of that disk with ${add('backing')}.`,
        'Flattening the chain with "qemu-img convert" also works.',
      );
    const hasId = Boolean(this.link.ids?.length) || this.link.uuid !== undefined;
    let fallback: Candidate | undefined;
    let firstError: ImgmountError | undefined;
    for (const place of this.candidates()) {
      try {
        const parent = this.follow(place, hasId);
        if (parent) return parent;
        fallback ??= place;
      } catch (error) {
        // Without an id, nothing could tell whether a later candidate is the right file.
        if (!(error instanceof ImgmountError) || !hasId || hasCode(error, 'in-use')) throw error;
        firstError ??= error;
      }
    }
    const parent = !firstError && fallback && this.follow(fallback, false);
    if (parent) return parent;
    const { source } = this.child;
    throw (
      firstError ??
      this.missing(lookedIn(this.link.uuid === undefined ? source.places : parentPlaces(source)))
    );
  }

  private *candidates(): Generator<Candidate> {
    const { link } = this;
    const { source } = this.child;
    for (const name of link.names) {
      for (const candidate of candidatesIn(source.places, name))
        if (candidate.exact || candidate.source().realPath !== source.realPath) yield candidate;
    }
    if (link.uuid !== undefined) {
      for (const { path, entry, description } of neighboursOf(source, parentPlaces(source))) {
        if (description.uuid === link.uuid) yield { path, exact: true, source: () => entry };
      }
    } else if (link.ids?.length && /(^|\/)Snapshots\/[^/]+$/.test(source.realPath)) {
      for (const name of link.names) {
        for (const candidate of candidatesIn(source.places, `../${lastComponent(name)}`))
          yield { ...candidate, exact: false };
      }
    }
  }

  /** Undefined if `onlyWithId` and it has another. */
  private follow(candidate: Candidate, onlyWithId: boolean): ImageFile | undefined {
    const { child, files, link } = this;
    const { path, exact } = candidate;
    const target = this.whole(candidate.source());
    const hasHeader = (): boolean => this.hasHeader(target);
    const outside =
      files.gate.admit({ from: child, role: 'parent', target, hasHeader }) === 'outside';
    if (onlyWithId && !files.holds(target)) {
      const { description } = identifyAtGlance(target, this.selection);
      if (!hasWantedId(link, description)) return undefined;
    }
    if (outside && this.request.writable) throw files.gate.refuseWriting(child, target);
    const isUnproven = !exact && !link.ids?.length && !link.uuid && !link.stamp;
    if (isUnproven && this.request.writable) {
      throw fileError(
        'parent-missing',
        child,
        `its parent ${link.names[0]} is missing, and nothing proves that ${path} is the same disk.`,
        say`If it is, add ${add('backing', path)}`,
      );
    }
    const parent = this.open(target, { named: false, outside }, link.format);
    if (outside)
      files.notice(`${child.path}: reading its parent ${target.realPath}, outside its directory.`);
    else if (!exact) {
      const doubt = isUnproven ? ' Only the name says that it is the same disk.' : '';
      files.notice(`${child.path}: using ${path} as its parent ${link.names[0]}.${doubt}`);
    }
    return parent;
  }

  private hasHeader(target: Source): boolean {
    return !isRaw(this.link.format) && hasImageHeader(target, this.selection);
  }

  /** A child that is no larger than one raw piece was made for that piece alone. */
  private whole(source: Source): Source {
    const { child, files, link } = this;
    if (isRaw(link.format) && coversOnly(child.description, source)) return source;
    return wholeOf(source, (first, piece) => admitPiece(files.gate, first, piece));
  }

  private open(
    source: Source,
    traits: Pick<ImageFile, 'named' | 'outside'>,
    format: string | undefined,
  ): ImageFile {
    if (this.files.holds(source)) {
      throw corrupt(
        this.child,
        `its parent ${source.path} is part of its own chain, which would be a cycle`,
      );
    }
    const writable = this.request.writable ?? false;
    const parent = this.files.addImage(
      source,
      { ...this.selection, format },
      { ...traits, writable },
    );
    return { ...parent, namedBy: this.child.namedBy };
  }

  private missing(where: string): Error {
    const { names, uuid, ids } = this.link;
    const identity = uuid === undefined ? `with the id ${ids?.[0]}` : `with UUID ${uuid}`;
    return fileError(
      'parent-missing',
      this.child,
      `its parent ${names[0] ?? identity} is missing (looked in ${where}).`,
      this.twinAdvice(),
      say`Give its place with ${add('backing')}.`,
    );
  }

  private twinAdvice(): string | undefined {
    const { names, ids = [] } = this.link;
    const [name] = names;
    const { source } = this.child;
    for (const { path, description } of ids.length > 0 ? neighboursOf(source, source.places) : [])
      if (ids.some((id) => id === description.id)) return mayBeNow([basename(path)]);
    const isFree = (twin: string): boolean => {
      const description = neighbourAt(() => source.places[0].at(twin))?.description;
      return twin !== basename(source.path) && (ids.length === 0 || description?.id === undefined);
    };
    return name === undefined ? undefined : twinAdvice(source.places[0], name, isFree);
  }
}
