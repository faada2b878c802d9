import type { Place, Source } from '../sources/source.js';

/** A file that a machine's settings refer to. */
export interface MachineFile {
  /** Its path from the machine's top folder, whether or not it is there. */
  readonly name: string;
  /** What else the settings call it. */
  readonly alias?: string;
  /** It holds only differences, from a parent that the settings name. */
  readonly hasParent?: boolean;
  /** Throws, with the reason, unless all of it is there as the settings describe it. */
  source(): Source;
}

export interface Machine {
  /** In order. Undefined if the settings do not say which of `files` are disks. */
  readonly disks: readonly MachineFile[] | undefined;
  readonly files: readonly MachineFile[];
}

/** One kind of settings file. */
export interface MachineKind {
  /** By a file's name. */
  isSettings(name: string): boolean;
  /** `name` is the settings' path from `top`. */
  read(top: Place, name: string): Machine;
}
