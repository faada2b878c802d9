import { add, say, USE_BACKING } from '../advice.js';
import { corrupt, fileError, hasCode, ImgmountError } from '../errors.js';
import type { Description, ParentLink } from '../formats/contract/description.js';
import { formatNamed, RAW } from '../formats/list.js';
import { withPinned, type PinnedPath } from '../host/pinned-path.js';
import { entryFor, identify, respectOwner, type Identified, type Selection } from './image-file.js';
import { glance, neighboursOf, parentFolders } from './neighbours.js';
import { isArchive } from './ova.js';
import { foldersOf, lastComponent, lookedIn, placesFor, type Place } from './places.js';
import { sampleOf, signedFormat } from './probe.js';
import type { ChainFiles, Source } from './source.js';
import { stampIn } from './stamp.js';

export interface ParentRequest {
  /** A path that the user gave for it. */
  readonly given?: string;
  /** For a commit. */
  readonly writable?: boolean;
  readonly ignoreId?: boolean;
}

export function openSource(
  files: ChainFiles,
  pinned: PinnedPath,
  selection: Selection,
  traits: Pick<Source, 'named' | 'outside' | 'writable'>,
): Source {
  const { path, realPath } = pinned;
  const identified = identify(files.add(pinned, traits.writable), selection);
  if (traits.writable) respectOwner(identified.file, identified.format);
  return { ...identified, ...traits, path, realPath, realPaths: [realPath] };
}

function hasWantedId(link: ParentLink, { id, uuid }: Description): boolean {
  if (link.uuid !== undefined && link.uuid !== uuid) return false;
  return !link.ids?.length || (id !== undefined && link.ids.includes(id));
}

/** Finds, vets and opens the parent that `child` links to. */
export function openParent(
  files: ChainFiles,
  child: Source,
  link: ParentLink,
  request: ParentRequest,
): Source {
  const selection = { format: link.format, disk: stampIn(child)?.disk || undefined };
  const search = new ParentSearch(files, child, link, selection, request);
  const parent = request.given === undefined ? search.find() : search.openGiven(request.given);
  if (hasWantedId(link, parent.description)) return parent;
  const otherImage = link.uuid !== undefined && link.uuid !== parent.description.uuid;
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

class ParentSearch {
  constructor(
    private readonly files: ChainFiles,
    private readonly child: Source,
    private readonly link: ParentLink,
    private readonly selection: Selection,
    private readonly request: ParentRequest,
  ) {}

  openGiven(given: string): Source {
    const { path, format } = entryFor(given, { ...this.files.options, format: this.link.format });
    return withPinned(path, (pinned) => this.open(pinned, { named: true, outside: false }, format));
  }

  /** The first candidate with the right id, or else the first that could be opened at all. */
  find(): Source {
    if (this.link.refusal)
      throw fileError(
        'unsupported',
        this.child,
        this.link.refusal,
        say`Give a copy of that disk with ${add('backing')}.`,
        'Flattening the chain with "qemu-img convert" also works.',
      );
    if (this.child.archived) return this.findInArchive();
    const hasId = Boolean(this.link.ids?.length) || this.link.uuid !== undefined;
    let fallback: Place | undefined;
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
    const folders =
      this.link.uuid === undefined ? foldersOf(this.child) : parentFolders(this.child);
    throw firstError ?? this.missing(lookedIn(folders));
  }

  private *candidates(): Generator<Place> {
    const { child, link } = this;
    const isChild = ({ path }: Place): boolean =>
      withPinned(path, ({ realPath }) => realPath === child.realPath);
    for (const name of link.names) {
      for (const place of placesFor(child, name)) if (place.exact || !isChild(place)) yield place;
    }
    if (link.uuid !== undefined) {
      for (const { path, description } of neighboursOf(child, parentFolders(child))) {
        if (description.uuid === link.uuid) yield { path, exact: true };
      }
    } else if (link.ids?.length && /(^|\/)Snapshots\/[^/]+$/.test(child.realPath)) {
      for (const name of link.names) {
        for (const { path } of placesFor(child, `../${lastComponent(name)}`))
          yield { path, exact: false };
      }
    }
  }

  /** Undefined if `onlyWithId` and it has another. */
  private follow({ path, exact }: Place, onlyWithId: boolean): Source | undefined {
    const { child, files, link } = this;
    return withPinned(path, (target) => {
      const hasHeader = (): boolean => this.hasHeader(target);
      const outside =
        files.gate.admit({ from: child, role: 'parent', target, hasHeader }) === 'outside';
      if (onlyWithId && !files.holds(target)) {
        const { description } = glance(target, (file) => identify(file, this.selection));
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
        files.notice(`${child.path}: reading its parent ${target.realPath}, outside its folder.`);
      else if (!exact) {
        const doubt = isUnproven ? ' Only the name says that it is the same disk.' : '';
        files.notice(`${child.path}: using ${path} as its parent ${link.names[0]}.${doubt}`);
      }
      return parent;
    });
  }

  private hasHeader(target: PinnedPath): boolean {
    const { format: stated } = this.link;
    if (stated !== undefined && formatNamed(stated) === RAW) return false;
    return glance(target, (file) => {
      const sample = sampleOf(file);
      // A tar of anything is no image; an appliance's disk with a header is.
      if (!isArchive(sample)) return signedFormat(sample) !== undefined;
      return identify(file, this.selection).format !== RAW;
    });
  }

  private open(
    pinned: PinnedPath,
    traits: Pick<Source, 'named' | 'outside'>,
    format: string | undefined,
  ): Source {
    if (this.files.holds(pinned)) {
      throw corrupt(
        this.child,
        `its parent ${pinned.path} is part of its own chain, which would be a cycle`,
      );
    }
    const writable = this.request.writable ?? false;
    return openSource(this.files, pinned, { ...this.selection, format }, { ...traits, writable });
  }

  private findInArchive(): Source {
    const { child, link } = this;
    const file = link.names.map((name) => child.archived?.member(name, child.file)).find(Boolean);
    if (!file) throw this.missing('the archive');
    const identified: Identified = identify(file, { format: link.format });
    return { ...child, ...identified, archived: child.archived, path: file.path, writable: false };
  }

  private missing(where: string): Error {
    const { names, uuid, ids } = this.link;
    const identity = uuid === undefined ? `with the id ${ids?.[0]}` : `with UUID ${uuid}`;
    return fileError(
      'parent-missing',
      this.child,
      `its parent ${names[0] ?? identity} is missing (looked in ${where}).`,
      say`Give its place with ${add('backing')}.`,
    );
  }
}
