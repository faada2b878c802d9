import type { InferredOptionTypes, Options } from 'yargs';
import { readKeyFile } from '../crypto/given-keys.js';
import type { MountOptions } from '../daemon/messages.js';
import { parseSize } from '../units.js';
import { currentFace } from './face.js';

export interface Option extends Options {
  /** Its value is the name of a format that has this capability. The help lists them. */
  readonly formats?: 'open' | 'create';
}

type Declared = Record<string, Option>;
export type Parsed<Set extends Declared> = InferredOptionTypes<Set>;

const last = (value: string | string[]): string => [value].flat().at(-1) ?? '';

export const flag = (describe: string) => ({ type: 'boolean', describe }) as const;
/** Given twice, the later one counts. */
export const text = (describe: string) =>
  ({ type: 'string', describe, requiresArg: true, coerce: last }) as const;
export const list = (describe: string) =>
  ({
    type: 'string',
    describe,
    requiresArg: true,
    coerce: (value: string | string[]): string[] => [value].flat(),
  }) as const;
export const choice = <const Choice extends string>(describe: string, choices: Choice[]) =>
  ({
    describe,
    choices,
    requiresArg: true,
    coerce: (value: Choice | Choice[]): Choice => last(value) as Choice,
  }) as const;

export const PROGRESS_HABIT = { p: 'Progress is shown by itself, on a terminal.' };

export const OUTPUT_FORMAT = {
  ...text('; else from the name'),
  formats: 'create' as const,
};
export const JSON_OPTION = { json: flag('Print JSON') };
export const FORMAT_OPTIONS = {
  o: list("The format's options, key=value,...; -o help lists them"),
};
export const FORCE_OPTION = { force: flag('Replace an existing file') };
export const SALVAGE_OPTION = { salvage: flag('Go on past damage, and list the ranges in doubt') };
export const SHRINK_OPTION = { shrink: flag('Allow a smaller size, which deletes data') };
export const MACHINE_STATE_OPTION = {
  'ignore-machine-state': flag('Write although the VM is suspended or running'),
};
export const PARENT_WRITE_OPTION = {
  'allow-parent-write': flag('Write although a child image depends on it'),
};

export const KEY_OPTION = {
  'key-file': list('A passphrase or key; repeat it; - is standard input'),
};

/** For the commands that look at what the disks hold. */
export const GUEST_OPTIONS = {
  with: list('A further disk of the same guest; repeat it'),
  'sector-size': text("The disk's sector size, where it cannot be told"),
};

export const TRUST_OPTIONS = {
  'allow-path': list('Let the image use files under this path'),
  confine: flag("Use no file outside the image's directory"),
};

/** How to find an image's chain. */
export const CHAIN_OPTIONS = {
  format: { ...text(''), formats: 'open' as const },
  backing: list('Use this file as the parent; repeat for each level'),
  ...TRUST_OPTIONS,
  ...KEY_OPTION,
};

/** For the commands that may only read. */
export const READ_OPTIONS = {
  ...CHAIN_OPTIONS,
  disk: text('Which disk of a machine or an archive'),
  'force-share': flag('Read an image that another process is writing'),
  'ignore-parent-id': flag('Read although the parent has changed'),
};

export const SNAPSHOT_OPTION = { snapshot: text('An internal snapshot, by name or id; read-only') };

export const CACHE_OPTIONS = {
  'cache-size': text('qcow2: both table caches together'),
  'l2-cache-size': text('qcow2: the most that the L2 cache takes'),
  'refcount-cache-size': text('qcow2: the refcount cache'),
  'l2-cache-entry-size': text('qcow2: one slice of the L2 cache'),
};

export const MOUNT_OPTIONS = {
  'read-only': { ...flag('Never write'), alias: 'r' },
  'read-write': flag('Fail instead of falling back to read-only'),
  partitions: flag('Also show part1.raw, part2.raw, ...'),
  volumes: flag('Also show LVM, RAID and encrypted volumes'),
  ...GUEST_OPTIONS,
  overlay: text('Send writes to this qcow2 file, made if missing'),
  ephemeral: flag('Send writes to an overlay that is thrown away'),
  ...SNAPSHOT_OPTION,
  'allow-other': flag("Let other users in, subject to the file's mode"),
  ...READ_OPTIONS,
  ...PARENT_WRITE_OPTION,
  ...MACHINE_STATE_OPTION,
  'copy-on-read': flag('Keep what is read from a parent in the top layer'),
  cache: choice('writethrough (the default) or writeback', ['writethrough', 'writeback']),
  ...CACHE_OPTIONS,
  transport: choice('kernel (the default) or libfuse', ['kernel', 'libfuse']),
};

/** The options of any command, in the form that the layers below take. */
export function imageOptionsOf(argv: Partial<Parsed<typeof MOUNT_OPTIONS>>): MountOptions {
  const size = (name: keyof typeof CACHE_OPTIONS | 'sector-size'): number | undefined => {
    const given = argv[name];
    return given === undefined ? undefined : parseSize(given, `--${name}`);
  };
  const sizes = {
    total: size('cache-size'),
    l2: size('l2-cache-size'),
    refcount: size('refcount-cache-size'),
    l2Entry: size('l2-cache-entry-size'),
  };
  return {
    face: currentFace(),
    readOnly: argv['read-only'],
    readWrite: argv['read-write'],
    format: argv.format,
    backing: argv.backing,
    disk: argv.disk,
    snapshot: argv.snapshot,
    overlay: argv.overlay,
    ephemeral: argv.ephemeral,
    copyOnRead: argv['copy-on-read'],
    cache: argv.cache,
    cacheSizes: Object.values(sizes).some((value) => value !== undefined) ? sizes : undefined,
    allowPaths: argv['allow-path'],
    confine: argv.confine,
    forceShare: argv['force-share'],
    ignoreParentId: argv['ignore-parent-id'],
    allowParentWrite: argv['allow-parent-write'],
    ignoreMachineState: argv['ignore-machine-state'],
    givenKeys: argv['key-file']?.map(readKeyFile),
    with: argv.with,
    sectorSize: size('sector-size'),
    partitions: argv.partitions,
    volumes: argv.volumes,
    allowOther: argv['allow-other'],
    transport: argv.transport,
  };
}

/** One command of the program. */
export interface Command<Set extends Declared = Declared> {
  /** Its name first, then other names for it. */
  readonly names: readonly [string, ...string[]];
  /** As the help shows them. Those in brackets are optional. */
  readonly operands: readonly string[];
  /** How the help shows the command that it takes after `--`, if it takes one. */
  readonly rest?: string;
  readonly summary: string;
  readonly options: Set;
  readonly examples: readonly string[];
  /** What to do instead, for options that people bring along from qemu-img. */
  readonly habits?: Readonly<Record<string, string>>;
  /** Help of its own that the options ask for, which needs no operands. */
  furtherHelp?(argv: Parsed<Set>, operands: string[]): Promise<string[] | undefined>;
  /** The exit code for a failure, from words that may not parse. */
  failureCode?(words: readonly string[]): number | undefined;
  /** Returns the exit code, or nothing for 0. `rest` is what follows `--`. */
  run(
    argv: Parsed<Set>,
    operands: string[],
    rest: string[],
  ): Promise<number | void> | number | void;
}

export function command<Set extends Declared>(definition: Command<Set>): Command {
  return definition;
}

export function usageOf({ names: [name], operands, options, rest }: Command): string {
  const hasOptions = Object.keys(options).length > 0;
  const words = [
    name === 'mount' ? '[mount]' : name,
    ...operands,
    ...(hasOptions ? ['[options]'] : []),
  ];
  return `imgmount ${words.join(' ')}${rest ? ` ${rest}` : ''}`;
}
