import * as fs from 'node:fs';
import { join } from 'node:path';
import { hostPath } from './paths.js';
import { canPin, O_PATH } from './pinned-path.js';

/**
 * A folder that stays within reach whatever is later mounted over its path. A daemon must use
 * these: a path that led into its own guest would make it wait for itself.
 */
export class HeldFolder {
  /** Leads to the folder through its descriptor, as `openat` would. */
  readonly path: string;
  private readonly descriptor: number | undefined;

  constructor(path: string) {
    this.descriptor = canPin ? fs.openSync(hostPath(path), O_PATH) : undefined;
    this.path = canPin ? `/proc/self/fd/${this.descriptor}` : path;
  }

  pathTo(name: string): string {
    return join(this.path, name);
  }

  release(): void {
    if (this.descriptor !== undefined) fs.closeSync(this.descriptor);
  }
}
