import type { Place, Source } from '../sources/source.js';

/** A file that a machine's settings refer to. */
export interface MachineFile {
  /** Its path from the machine's top folder, whether or not it is there. */
  readonly name: string;
  /** What else the settings call it. */
  readonly alias?: string;
  /** It holds only differences, from a parent that the settings name. */
  readonly hasParent?: boolean;
  /** Its format, where the settings leave no doubt. It is then never probed. */
  readonly format?: string;
  /** Only the settings say so. */
  readonly isEncrypted?: boolean;
  /** How the settings spell its path, if it was not there and `name` is a guess. */
  readonly guessedFor?: string;
  /** Throws, with the reason, unless all of it is there as the settings describe it. */
  source(): Source;
}

/** A disk image that the settings know by its UUID, whether or not it is attached now. */
export interface Medium {
  readonly uuid: string;
  readonly parentUuid: string | undefined;
  readonly file: MachineFile;
}

export interface Machine {
  /** In order. Undefined if the settings do not say which of `files` are disks. */
  readonly disks: readonly MachineFile[] | undefined;
  readonly files: readonly MachineFile[];
  readonly media?: readonly Medium[];
  /** The settings are encrypted, and so are the disks. */
  readonly isEncrypted?: boolean;
  /** Whether it counts on its disks staying as they are, to end "The machine is": "suspended (...)". */
  activity?(): string | undefined;
}

export interface MachineAt {
  readonly settings: Source;
  readonly machine: Machine;
}

/** One kind of settings file. */
export interface MachineKind {
  /** It describes a machine that can run, rather than an export. */
  readonly isLive?: boolean;
  /** By a file's name. */
  isSettings(name: string): boolean;
  /** `name` is the settings' path from `top`. */
  read(top: Place, name: string): Machine;
  /** As `Machine.activity`, from the files beside settings that cannot be read. */
  activityBeside?(settings: Source): string | undefined;
}
