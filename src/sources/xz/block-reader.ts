import { USE_SALVAGE } from '../../advice.js';
import { hasCode, withRemedies } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { ifPresent } from '../../host/paths.js';
import { XZ } from '../codecs.js';
import { damagedStream, decode } from '../decoding.js';
import { ScratchFile } from '../local/scratch-file.js';
import { cached, forget, load } from './block-cache.js';
import { streamAround, type Block } from './block-index.js';

/** What became of a block that has been decoded. */
type Fate = 'seen' | 'spilled' | Error;

/**
 * Reads an xz file in place, a whole block at a time. A block takes a good part of a second, and a
 * filesystem's reads jump about. So a block that is needed again after it has left the cache is
 * spilled to a nameless file, while there is room. Reading in order writes nothing.
 */
export class BlockReader {
  readonly size: number;
  private readonly fates = new Map<Block, Fate>();
  private readonly spill: ScratchFile | undefined;
  private maySpill = true;

  constructor(
    private readonly path: string,
    private readonly blocks: readonly Block[],
  ) {
    this.size = blocks.reduce((sum, { contentBytes }) => sum + contentBytes, 0);
    // It is made now, since no path may be looked up while serving.
    this.spill = ifPresent(() => new ScratchFile(path, () => false));
  }

  /** Reads up to the end of a block. `file` is the xz file, as this user has opened it. */
  read(file: HostFile, buffer: Uint8Array, start: number, length: number, offset: number): number {
    const block = this.blockAt(offset);
    if (!block) return 0;
    const within = offset - block.contentOffset;
    const count = Math.min(length, block.contentBytes - within);
    const fate = this.fates.get(block);
    if (fate instanceof Error) throw fate;
    if (fate === 'spilled' && this.spill) this.spill.file.read(buffer, start, count, offset);
    else (cached(block) ?? this.decode(file, block)).copy(buffer, start, within, within + count);
    return count;
  }

  close(): void {
    for (const block of this.fates.keys()) forget(block);
    this.spill?.close();
  }

  private blockAt(offset: number): Block | undefined {
    if (offset >= this.size) return undefined;
    let [low, high] = [0, this.blocks.length - 1];
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if ((this.blocks[middle] as Block).contentOffset <= offset) low = middle;
      else high = middle - 1;
    }
    return this.blocks[low];
  }

  private decode(file: HostFile, block: Block): Buffer {
    const packed = { path: this.path, codec: XZ, file, parts: streamAround(block) };
    const fill = (content: Buffer): void => {
      let filled = 0;
      decode(packed, (piece) => {
        if (filled + piece.length > content.length)
          throw damagedStream(packed, 'a block holds more than the index says');
        filled += piece.copy(content, filled);
      });
    };
    try {
      const content = load(block, fill);
      const isSpilled = this.fates.has(block) && this.trySpill(block, content);
      this.fates.set(block, isSpilled ? 'spilled' : 'seen');
      if (isSpilled) forget(block);
      return content;
    } catch (error) {
      if (!hasCode(error, 'corrupt')) throw error;
      const damage = withRemedies(error, USE_SALVAGE);
      // The kernel repeats a failed read page by page.
      this.fates.set(block, damage);
      throw damage;
    }
  }

  private trySpill({ contentOffset }: Block, content: Buffer): boolean {
    const { spill } = this;
    // Half of the room is left to those who cannot do without it, such as an overlay.
    if (!this.maySpill || !spill?.file.growsByHoles) return false;
    if (spill.usedBytes + 2 * content.length > spill.roomBytes) return false;
    try {
      spill.put(contentOffset, content);
      spill.growTo(contentOffset + content.length);
    } catch {
      this.maySpill = false;
    }
    return this.maySpill;
  }
}
