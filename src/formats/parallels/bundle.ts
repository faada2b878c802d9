import type { Driver } from '../../disk/driver.js';
import { FlatDriver } from '../../disk/flat-driver.js';
import { JoinedDriver } from '../../disk/joined-driver.js';
import { corrupt, fileError, runAll } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import type { Description } from '../contract/description.js';
import type { OpenContext } from '../contract/format.js';
import type { Layer, Resizing } from '../contract/layer.js';
import { applySizeEdit, planSizeEdit, type SizeEdit } from './descriptor-edit.js';
import {
  normalGuid,
  readDescriptor,
  UNFINISHED,
  type Descriptor,
  type Storage,
} from './descriptor.js';
import { ExpandingDriver } from './expanding-driver.js';
import { hasImageHeader, readHeader } from './header.js';

const LONGEST_CHAIN = 1024;

type PieceDriver = FlatDriver | ExpandingDriver;

/** One file of a bundle. */
export interface Piece {
  readonly file: HostFile;
  readonly storage: Storage;
  readonly plain: boolean;
  readonly isTop: boolean;
}

export function describeBundle(file: HostFile): Description {
  const descriptor = readDescriptor(file);
  const { size, sectorBytes, storages, parents, top } = descriptor;
  const images = storages.flatMap((storage) => [...storage.images.values()]);
  const plain = images.some(({ type }) => type === 'Plain');
  const snapshots = [...parents.keys()].filter((guid) => guid !== top);
  // The descriptor has neither names nor dates for them.
  const unknown = { dateSeconds: 0, dateNanoseconds: 0, vmClockNanoseconds: 0, vmStateBytes: 0 };
  return {
    variant: `${storages.length > 1 ? 'split ' : ''}${plain ? 'plain' : 'expanding'} bundle`,
    size,
    sectorBytes,
    clusterBytes: storages[0]?.clusterBytes,
    parts: images.map(({ name }) => name),
    snapshots: snapshots.map((guid) => ({ id: guid, name: guid, size, ...unknown })),
    readOnlyReason: whyReadOnly(descriptor),
    details: { 'top-guid': top },
  };
}

function whyReadOnly({ parents, top, isProtected }: Descriptor): string | undefined {
  if (isProtected) return 'its descriptor marks it as a read-only volume.';
  if (![...parents.values()].includes(top)) return undefined;
  return `its top image ${top} is the parent of a snapshot, which writing would ruin.`;
}

/** The GUIDs from the top, or from the chosen snapshot, down to the root. */
function chainOf(file: HostFile, { parents, top }: Descriptor, snapshot?: string): string[] {
  const first = snapshot === undefined ? top : normalGuid(snapshot);
  if (snapshot !== undefined && !parents.has(first)) {
    throw fileError(
      'invalid-argument',
      file,
      `it has no snapshot ${snapshot}. "imgmount info" lists them.`,
    );
  }
  const chain: string[] = [];
  for (let guid: string | undefined = first; guid !== undefined; guid = parents.get(guid)) {
    if (!parents.has(guid)) throw corrupt(file, `it does not list the snapshot ${guid}`);
    if (chain.push(guid) > LONGEST_CHAIN) {
      throw corrupt(file, `its snapshots form a cycle, or a chain of more than ${LONGEST_CHAIN}`);
    }
  }
  return chain;
}

/** Opens the files of each layer, the top one first. Only that one is ever writable. */
export function openPieces(file: HostFile, context: OpenContext): Piece[][] {
  const descriptor = readDescriptor(file);
  if (descriptor.unsupported) throw fileError('unsupported', file, descriptor.unsupported);
  if (descriptor.unfinished) context.notice(`${file.path}: ${UNFINISHED}.`);
  const opened = new Set<HostFile>();
  const openPiece = (storage: Storage, guid: string, depth: number): Piece => {
    const image = storage.images.get(guid);
    if (!image) throw corrupt(file, `it has no file for ${guid} at byte ${storage.guestStart}`);
    const plain = image.type === 'Plain';
    if (!plain && image.type !== 'Compressed') {
      throw fileError(
        'unsupported',
        file,
        `${image.name} has the unknown type "${image.type}". Convert the disk in Parallels.`,
      );
    }
    const hasHeader = plain ? undefined : hasImageHeader;
    const part = context.openPart(image.name, { hasHeader, readOnly: depth > 0 });
    if (opened.has(part)) throw corrupt(file, `it uses ${image.name} twice`);
    opened.add(part);
    const piece = { file: part, storage, plain, isTop: depth === 0 };
    // A snapshot ends early if the disk was enlarged after it was taken.
    const mayEndEarly = guid !== descriptor.top && storage === descriptor.storages.at(-1);
    if (!plain) vetPiece(piece, mayEndEarly, context);
    return piece;
  };
  return chainOf(file, descriptor, context.snapshot).map((guid, depth) =>
    descriptor.storages.map((storage) => openPiece(storage, guid, depth)),
  );
}

function vetPiece({ file, storage }: Piece, mayEndEarly: boolean, context: OpenContext): void {
  const { size, clusterBytes } = readHeader(file);
  if (size < storage.size && !mayEndEarly) {
    throw corrupt(file, `it holds ${size} bytes, and its descriptor says ${storage.size}`);
  }
  if (clusterBytes !== (storage.clusterBytes ?? clusterBytes)) {
    context.notice(
      `${file.path}: its clusters have ${clusterBytes} bytes, and its descriptor says ` +
        `${storage.clusterBytes}. Its own header is followed.`,
    );
  }
}

/** The drivers of one layer's files. */
function driversOf(pieces: readonly Piece[], context: OpenContext): PieceDriver[] {
  return pieces.map(({ file, storage, plain, isTop }, index) => {
    if (plain) return new FlatDriver(file, storage.size);
    // A snapshot may hold more than the disk, which a resize must see in order to hide it.
    const isOpenEnded = !isTop && index === pieces.length - 1;
    return new ExpandingDriver(file, context, isOpenEnded ? Infinity : storage.size);
  });
}

export function openBundle(file: HostFile, context: OpenContext): Layer {
  const [top = [], ...others] = openPieces(file, context);
  return new BundleLayer(
    file,
    top.at(-1) as Piece,
    driversOf(top, context),
    others.map((pieces) => new JoinedDriver(driversOf(pieces, context))),
  );
}

class BundleLayer extends JoinedDriver implements Layer {
  /** A write in place starts no piece, so these are started here. */
  private readonly startedHere = new Set<ExpandingDriver>();

  constructor(
    private readonly descriptorFile: HostFile,
    private readonly lastPiece: Piece,
    private readonly drivers: readonly PieceDriver[],
    readonly beneath: readonly Driver[],
  ) {
    super(drivers);
  }

  /** The first piece's mark stands for the disk. The others are marked when their tables change. */
  startWriting(): void {
    const [first] = this.drivers;
    if (first instanceof ExpandingDriver) this.startPiece(first);
  }

  startChanging(): void {
    for (const driver of this.drivers) {
      if (!(driver instanceof ExpandingDriver) || !driver.hasExtension) continue;
      this.startPiece(driver);
      driver.startChanging();
    }
  }

  override sync(): void {
    super.sync();
    for (const driver of this.startedHere) driver.sync();
  }

  override finishWriting(): void {
    const steps = [...this.startedHere].map((driver) => () => driver.finishWriting());
    runAll([() => super.finishWriting(), ...steps]);
  }

  prepareResize(size: number): Resizing {
    const { descriptorFile, drivers } = this;
    const { file, storage } = this.lastPiece;
    const edit = planSizeEdit(descriptorFile, size) as SizeEdit;
    const last = drivers.at(-1) as PieceDriver;
    const lastSize = size - storage.guestStart;
    let resizing: Resizing | undefined;
    if (last instanceof ExpandingDriver) {
      this.startPiece(last);
      resizing = last.prepareGrowth(lastSize, drivers.length === 1 ? edit.chs : undefined);
    } else {
      file.truncate(lastSize);
      file.sync();
      last.size = lastSize;
    }
    this.size = size;
    return {
      commit() {
        // The file first: it may hold more than its descriptor says, but never less.
        resizing?.commit();
        applySizeEdit(descriptorFile, edit);
      },
    };
  }

  private startPiece(driver: ExpandingDriver): void {
    this.startedHere.add(driver);
    driver.startWriting();
  }
}
