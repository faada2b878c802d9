import { add, advice, say } from '../../advice.js';
import { STRETCH_SECONDS, stretchKey } from '../../crypto/key-stretching.js';
import { OUT_OF_TIME, type Keychain, type Lock } from '../../crypto/keychain.js';
import { errorWith, type ImgmountError } from '../../errors.js';
import { passwordDigestOf, recoveryPasswordIn, startupKeyIn } from './given-key.js';
import { damaged, unsupported } from './problems.js';
import type { Protector, ProtectorKind } from './protectors.js';
import { unwrap } from './wrapped-keys.js';

/** What a user can give us, in the order in which it is named. */
const GIVEN_KINDS: readonly ProtectorKind[] = ['password', 'recovery password', 'startup key'];
/** Those that Windows writes are so large that fewer fit in the metadata. */
const MOST_PROTECTORS = 300;
const MOST_IDS_NAMED = 4;

function either(names: readonly string[]): string {
  return names.length > 1 ? `${names.slice(0, -1).join(', ')} or ${names.at(-1)}` : `${names[0]}`;
}

/** Guards the volume master key. */
export class BitLockerLock implements Lock<Buffer> {
  private wasTried = false;
  private isOutOfTime = false;
  /** Of the last key. */
  private mistypedGroup: number | undefined;
  /** A key comes with and without its line ending, which is the same recovery password. */
  private lastWrongRecovery: Buffer | undefined;

  constructor(
    readonly name: string,
    private readonly protectors: readonly Protector[],
    private readonly keys: Keychain,
  ) {
    if (protectors.length > MOST_PROTECTORS)
      throw damaged(`it has ${protectors.length} protectors, and the limit is ${MOST_PROTECTORS}`);
  }

  get prompt(): string | false {
    const typed = this.wanted(['password', 'recovery password']);
    if (!typed) return false;
    const hint = this.mistypedGroup ? `Group ${this.mistypedGroup} is mistyped. ` : '';
    return `${hint}BitLocker ${typed} for ${this.name}`;
  }

  /** Throws `permission` if no key fits, and asks for none that cannot. */
  masterKey(): Buffer {
    for (const { masterKey, clearKey } of this.ofKind('clear key')) {
      const key = unwrap(masterKey, clearKey);
      if (!key) continue;
      this.keys.noteOpen(this);
      return key;
    }
    const wanted = this.wanted(GIVEN_KINDS);
    if (!wanted) throw this.hopeless();
    const key = this.keys.unlock(this);
    if (!key) throw this.refusal(wanted);
    return key;
  }

  open(key: Buffer): Buffer | undefined {
    this.wasTried = true;
    return (
      this.byStartupKey(startupKeyIn(key)) ??
      this.byRecoveryPassword(key) ??
      this.byStretching('password', passwordDigestOf(key))
    );
  }

  private byStartupKey(key: Buffer | undefined): Buffer | undefined {
    return this.ofKind('startup key')
      .map(({ masterKey }) => unwrap(masterKey, key))
      .find(Boolean);
  }

  private byRecoveryPassword(key: Buffer): Buffer | undefined {
    const { digest, mistypedGroup } = recoveryPasswordIn(key);
    this.mistypedGroup = mistypedGroup;
    if (!digest || this.lastWrongRecovery?.equals(digest)) return undefined;
    const masterKey = this.byStretching('recovery password', digest);
    if (!masterKey) this.lastWrongRecovery = digest;
    return masterKey;
  }

  private byStretching(kind: ProtectorKind, digest: Buffer | undefined): Buffer | undefined {
    for (const { masterKey, salt } of this.ofKind(kind)) {
      if (!digest || !salt) continue;
      this.isOutOfTime = !this.keys.hasTimeFor(STRETCH_SECONDS);
      if (this.isOutOfTime) break;
      const stretched = stretchKey(digest, salt);
      const key = unwrap(masterKey, stretched);
      stretched.fill(0);
      if (key) return key;
      this.keys.noteInVain(STRETCH_SECONDS);
    }
    return undefined;
  }

  private ofKind(wanted: ProtectorKind): Protector[] {
    return this.protectors.filter(({ kind, masterKey }) => kind === wanted && masterKey);
  }

  /** As in "password or recovery password (id ...)". Undefined if it has none of `kinds`. */
  private wanted(kinds: readonly ProtectorKind[]): string | undefined {
    const names = kinds.flatMap((kind) => {
      const ids = this.ofKind(kind).map(({ id }) => id);
      if (ids.length === 0) return [];
      // Windows files the other two kinds under their ids.
      if (kind === 'password') return kind;
      if (ids.length > MOST_IDS_NAMED)
        ids.splice(MOST_IDS_NAMED, Infinity, `${ids.length - MOST_IDS_NAMED} more`);
      return `${kind} (id ${either(ids)})`;
    });
    return names.length > 0 ? either(names) : undefined;
  }

  private refusal(wanted: string): ImgmountError {
    const notes = [
      `it is encrypted with BitLocker, and ${this.wasTried ? 'no key that was given opens it' : 'is locked'}.`,
      this.mistypedGroup && `Group ${this.mistypedGroup} of the recovery password is mistyped.`,
      this.isOutOfTime && `Not every key was tried: ${OUT_OF_TIME}.`,
      `It needs its ${wanted}.`,
    ];
    return errorWith(
      'permission',
      advice(notes.filter(Boolean).join(' '), say`Give that with ${add('keyFiles')}.`),
    );
  }

  private hopeless(): ImgmountError {
    const others = this.protectors
      .map(({ kind }) => kind)
      .filter((kind) => kind !== 'clear key' && !GIVEN_KINDS.includes(kind));
    if (others.length === 0) return damaged('it has no sound protector');
    return unsupported(
      `it is encrypted with BitLocker, has no recovery password, and only its ${either([...new Set(others)])} opens it`,
      'Start the guest, and add one with "manage-bde -protectors -add C: -RecoveryPassword".',
    );
  }
}
