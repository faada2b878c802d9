import type { Face } from '../advice.js';
import { withKeychain } from '../crypto/given-keys.js';
import { Keychain } from '../crypto/keychain.js';
import { WritePolicy } from '../disk/write-policy.js';
import { fileError, messageOf } from '../errors.js';
import { closingOnError } from '../image/chain.js';
import { Disks, openDisks } from '../image/disks.js';
import { readContents, type Contents } from '../volumes/contents.js';
import { findVolumes, type VolumeTree } from '../volumes/tree.js';
import type { Checked } from './arguments.js';
import { speaking } from './face.js';
import type { OpenOptions } from './types.js';

/** The images that one call of `open` has opened, and their volumes. */
export class OpenGuest {
  readonly face: Face;
  isClosed = false;
  private readonly disks: Disks;
  private readonly keys: Keychain;
  private knownTree: VolumeTree | undefined;

  constructor(
    readonly path: string,
    given: Checked<OpenOptions>,
  ) {
    const options = withKeychain(given);
    this.face = options.face;
    this.keys = options.keys;
    this.disks = openDisks(path, options, (error) =>
      options.onNotice?.(messageOf(error, this.face)),
    );
    // A key that opens nothing is an error now, rather than a missing volume later.
    if (options.givenKeys.length > 0) closingOnError(this.disks, () => this.tree);
  }

  get disk(): WritePolicy {
    return this.disks.paced[0] as WritePolicy;
  }

  /** Found once, as deriving a key takes seconds. */
  get tree(): VolumeTree {
    const { disks, keys } = this;
    this.knownTree ??= disks.glancing(() => findVolumes(disks.paced, { keys }));
    keys.refuseUnusedKeys();
    return this.knownTree;
  }

  /** Read anew each time. */
  get contents(): Contents {
    return readContents(this.disks.images[0].engine);
  }

  /** Runs work on the open images, and words its failure for the library. */
  use<Result>(work: () => Result): Result {
    return speaking(this.face, () => {
      if (this.isClosed) throw hasBeenClosed(this.path);
      return work();
    });
  }

  close(): void {
    this.isClosed = true;
    speaking(this.face, () => this.disks.close());
  }
}

export function hasBeenClosed(path: string): Error {
  return fileError('invalid-argument', path, 'it has been closed.', 'Open it again.');
}
