import { ClearFilter, type Disk } from '../../disk/disk.js';
import { fileError, type ImgmountError } from '../../errors.js';

/** A disk that could be written, but not safely. */
export class ReadOnlyDisk extends ClearFilter {
  constructor(
    inner: Disk,
    private readonly name: string,
    private readonly reason: string,
  ) {
    super(inner);
  }

  override get writable(): boolean {
    return false;
  }

  override write(): void {
    throw this.refusal();
  }

  override zero(): void {
    throw this.refusal();
  }

  /** The disk beneath belongs to its owner. */
  override close(): void {}

  private refusal(): ImgmountError {
    return fileError('read-only', this.name, `it is read-only, as ${this.reason}.`);
  }
}
