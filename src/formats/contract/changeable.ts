import { HostFile } from '../../host/host-file.js';
import type { CheckContext } from './checkable.js';
import { FormatOptions } from './format-options.js';
import type { OpenContext } from './format.js';
import type { NewParent } from './layer.js';

/** A format whose layers have `prepareResize`. */
export interface Resizable {
  /** Throws, with the reason, if this layout cannot take the size. Writes nothing. */
  vetResize(file: HostFile, context: OpenContext, size: number): void;
}

export interface Amendment {
  /** What `-o` gave; `size`, `backing_file` and `backing_fmt` have been read already. */
  readonly options: FormatOptions;
  readonly size?: number;
  /** Null takes the parent away. */
  readonly parent?: NewParent | null;
}

/** The steps of an amend that `Format.planAmend` has found valid. Each is atomic. */
export interface AmendPlan {
  /** Runs before the caller resizes: an upgrade, the refcount width, the parent. */
  beforeResize(file: HostFile, context: CheckContext): void;
  /** Runs after it: a downgrade. */
  afterResize(file: HostFile, context: CheckContext): void;
}

/** A format whose header `amend` can change. */
export interface Amendable {
  /** Validates everything against the final size and version. Writes nothing. */
  planAmend(file: HostFile, context: CheckContext, amendment: Amendment): AmendPlan;
}
