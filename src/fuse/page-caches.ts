import * as fs from 'node:fs';
import { INVALIDATE_INODE, NOTIFY_INVALIDATE_INODE } from './kernel/protocol.js';
import type { RawFile } from './raw-files.js';

/**
 * Has the kernel write back and forget the cached pages of a node. The call waits for requests on
 * those pages, so it is made on another thread. It fails only for a node that is unknown or gone.
 */
export function invalidateNode(fuseDevice: number, nodeId: number): Promise<void> {
  const notice = INVALIDATE_INODE.encode({
    length: INVALIDATE_INODE.bytes,
    code: NOTIFY_INVALIDATE_INODE,
    nodeId,
  });
  return new Promise((resolve) => fs.write(fuseDevice, notice, () => resolve()));
}

/**
 * Knows which files may have pages in the kernel's cache. Direct I/O does not keep `mmap` and
 * `sendfile` out of it, and the kernel cannot know that the files of a mount overlap.
 */
export class PageCaches {
  private readonly filled = new Set<RawFile>();
  private readonly dropping = new Map<RawFile, Promise<void>>();

  constructor(private readonly invalidate: (file: RawFile) => Promise<unknown>) {}

  noteFilled(file: RawFile): void {
    this.filled.add(file);
  }

  /** Whether a change made now could leave stale pages in a file other than `except`. */
  mayHoldPages(except?: RawFile): boolean {
    const { filled, dropping } = this;
    if (!except) return filled.size + dropping.size > 0;
    return filled.size > Number(filled.has(except)) || dropping.size > Number(dropping.has(except));
  }

  /** Resolves when no page is left that was read before this call, other than those of `except`. */
  async drop(except?: RawFile): Promise<void> {
    const { filled, dropping } = this;
    for (const file of filled) {
      if (file === except) continue;
      filled.delete(file);
      const done: Promise<void> = Promise.all([dropping.get(file), this.invalidate(file)]).then(
        () => void (dropping.get(file) === done && dropping.delete(file)),
      );
      dropping.set(file, done);
    }
    await this.dropped();
  }

  get areDropping(): boolean {
    return this.dropping.size > 0;
  }

  /** Resolves when the drops that have begun are done. */
  async dropped(): Promise<void> {
    await Promise.all(this.dropping.values());
  }
}
