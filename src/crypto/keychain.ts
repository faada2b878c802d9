import { add, say, type Remedy } from '../advice.js';
import { fileError } from '../errors.js';

/** A passphrase or key file. `label` says where it came from, and holds nothing of it. */
export interface Key {
  readonly label: string;
  readonly bytes: Buffer;
}

/** Someone at a terminal. */
export interface Asker {
  /** Undefined if they give up. */
  ask(prompt: string): Buffer | undefined;
  /** Shows that slow work is under way, until it is called without a message. */
  show(message?: string): void;
}

/** Something encrypted. */
export interface Lock<Secret> {
  /** As the user knows it: `part3`, `disk.qcow2`. */
  readonly name: string;
  /** What a terminal is asked, if not for a passphrase. False if nothing typed can open it. */
  readonly prompt?: string | false;
  /** Undefined for a wrong key. It may take seconds, and may throw. */
  open(key: Buffer): Secret | undefined;
}

const MOST_PROMPTS = 3;
/** For all tries that open nothing, so that many headers cannot add up to a hang. See `secondsFor`. */
const MOST_SECONDS_IN_VAIN = 3600;
/** Why a key was not tried. */
export const OUT_OF_TIME = 'too much time has gone into keys that did not fit';

/** The way out for whatever stays locked. */
export const GIVE_KEY = say`Give its passphrase or key with ${add('keyFiles')}.`;
export const GIVE_RIGHT_KEY = say`Give the right one with ${add('keyFiles')}.`;

/** The keys that the user has given, for every cipher. None of them is ever printed or stored. */
export class Keychain {
  private readonly keys: Key[];
  private readonly unused: Set<Key>;
  private readonly mayAsk: boolean;
  /** By name, so that a file that is opened again replaces its closed self. */
  private readonly opened = new Map<string, Lock<unknown>>();
  private secondsInVain = 0;

  /** `asker` is asked for a passphrase only if there are no `keys`. */
  constructor(
    keys: readonly Key[] = [],
    private readonly asker?: Asker,
  ) {
    this.keys = [...keys];
    this.unused = new Set(keys);
    this.mayAsk = keys.length === 0;
  }

  /** Undefined if no key fits. A passphrase that was typed is tried on later locks too. */
  unlock<Secret>(lock: Lock<Secret>): Secret | undefined {
    // Keys that have opened nothing come first, so that each gets its chance to be of use.
    for (const key of new Set([...this.unused, ...this.keys])) {
      const secret = this.attempt(lock, key);
      if (secret !== undefined) return secret;
    }
    for (let count = 0; this.mayAsk && count < MOST_PROMPTS; count++) {
      const { prompt = `Passphrase for ${lock.name}` } = lock;
      if (prompt === false) break;
      const bytes = this.asker?.ask(`${count > 0 ? 'That did not open it. ' : ''}${prompt}: `);
      if (!bytes?.length) break;
      const key = { label: 'the passphrase', bytes };
      const secret = this.attempt(lock, key);
      if (secret === undefined) continue;
      this.keys.push(key);
      return secret;
    }
    return undefined;
  }

  /** For a lock that needed no key. One that fits it is still no mistake. */
  noteOpen(lock: Lock<unknown>): void {
    this.opened.set(lock.name, lock);
  }

  /** Whether a try that takes so long may still be made. */
  hasTimeFor(seconds: number): boolean {
    return this.secondsInVain + seconds <= MOST_SECONDS_IN_VAIN;
  }

  noteInVain(seconds: number): void {
    this.secondsInVain += seconds;
  }

  /** Call when all that is encrypted has been seen. */
  refuseUnusedKeys(...remedies: Remedy[]): void {
    // A key for another slot of what is open already has not had its turn.
    const key = [...this.unused].find((spare) =>
      [...this.opened.values()].every((lock) => this.attempt(lock, spare) === undefined),
    );
    if (key)
      throw fileError(
        'permission',
        key.label,
        'this key opens nothing here.',
        'Check it, or leave it out.',
        ...remedies,
      );
  }

  private attempt<Secret>(lock: Lock<Secret>, key: Key): Secret | undefined {
    const { bytes } = key;
    const ending = /\r?\n$/.exec(bytes.toString('latin1', Math.max(bytes.length - 2, 0)))?.[0]
      .length;
    this.asker?.show(`Deriving the key for ${lock.name}...`);
    try {
      const secret =
        lock.open(bytes) ?? (ending ? lock.open(bytes.subarray(0, -ending)) : undefined);
      if (secret === undefined) return undefined;
      this.unused.delete(key);
      this.opened.set(lock.name, lock);
      return secret;
    } finally {
      this.asker?.show();
    }
  }
}
