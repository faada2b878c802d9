import { wholeUnits, type Allocation, type Clearing, type Run } from '../../disk/driver.js';
import type { HostFile } from '../../host/host-file.js';
import type { OpenContext } from '../contract/format.js';
import type { Layer, NewParent, Resizing } from '../contract/layer.js';
import { BlockMap } from '../shared/block-map.js';
import { BlockSpace } from '../shared/block-space.js';
import {
  FREE_BLOCK,
  geometryOf,
  newUuid,
  readHeader,
  updateCylinders,
  updateHeader,
  ZERO_BLOCK,
} from './header.js';
import { doubtAboutParent, linkFields } from './parent.js';
import { extendMap } from './resize.js';

export class VdiLayer implements Layer {
  readonly clusterBytes: number;
  readonly granuleBytes: number;
  private blocks: BlockMap;
  private space: BlockSpace;

  constructor(
    private readonly file: HostFile,
    private readonly context: OpenContext,
  ) {
    const header = readHeader(file);
    this.granuleBytes = this.clusterBytes = header.blockBytes;
    this.blocks = new BlockMap(file, geometryOf(file, header), context.tableCache);
    this.space = new BlockSpace(this.blocks);
    const doubt = doubtAboutParent(header);
    if (doubt) context.notice(`${file.path}: ${doubt}`);
  }

  get size(): number {
    return this.blocks.geometry.size;
  }

  map(guestOffset: number, length: number): Run {
    return this.blocks.map(guestOffset, length);
  }

  allocate(guestOffset: number, length: number): Allocation {
    return this.space.allocate(guestOffset, length);
  }

  clear(guestOffset: number, length: number): Clearing {
    const { clusterBytes } = this;
    const run = this.map(guestOffset, length);
    // The format has no unused slots, so a block keeps its own and becomes a hole in the file.
    if (run.kind !== 'absent') return { done: run.kind === 'zero', length: run.length };
    const clearing = wholeUnits(guestOffset, run.length, clusterBytes, this.size);
    if (clearing.done) {
      const count = Math.ceil(clearing.length / clusterBytes);
      this.blocks.set(guestOffset / clusterBytes, count, ZERO_BLOCK);
    }
    return clearing;
  }

  startChanging(): void {
    if (this.context.keepId) return;
    this.renewId();
    // Durable before any change, or a child could take a changed parent for its own.
    this.file.sync();
  }

  sync(): void {
    this.file.sync();
  }

  finishWriting(): void {
    this.space.finish();
  }

  renewId(): void {
    updateHeader(this.file, { uuidModify: newUuid() });
  }

  relink(parent: NewParent): void {
    updateHeader(this.file, linkFields(this.file.path, parent));
  }

  empty(): void {
    const { blocks, space } = this;
    space.finish();
    for (const { index, count, entry } of blocks.runs()) {
      if (entry !== FREE_BLOCK) blocks.set(index, count, FREE_BLOCK);
    }
    // The entries must be gone for good before the space that they pointed to is.
    this.file.sync();
    space.reclaim();
  }

  prepareResize(size: number): Resizing {
    const { file, context } = this;
    this.space.finish();
    const growth = extendMap(file, size, context.tableCache);
    this.reload({ size, entries: growth.blocks });
    return {
      commit: () => {
        this.space.finish();
        updateHeader(file, { diskBytes: size, ...growth });
        updateCylinders(file);
        this.reload();
      },
    };
  }

  private reload(pending?: { size: number; entries: number }): void {
    const geometry = { ...geometryOf(this.file, readHeader(this.file)), ...pending };
    this.blocks = new BlockMap(this.file, geometry, this.context.tableCache);
    this.space = new BlockSpace(this.blocks);
  }
}
