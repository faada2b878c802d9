import { advice } from '../../advice.js';
import { errorWith, ImgmountError } from '../../errors.js';
import { obstacleTo, secondsFor } from '../key-derivation.js';
import { GIVE_KEY, GIVE_RIGHT_KEY, OUT_OF_TIME, type Keychain, type Lock } from '../keychain.js';
import { AesSectorCipher, type SectorCipher } from '../sector-cipher.js';
import {
  damaged,
  skippedFor,
  stripeBytesFor,
  type HeaderSource,
  type KeySlot,
  type LuksHeader,
  type SkippedSlot,
} from './header.js';
import { openSlot } from './key-slot.js';

// In the seconds of `secondsFor`. A real slot takes between 2 and 20.
const MOST_SECONDS_PER_HEADER = 300;
const STRIPE_SECONDS = 0.02;
const MOST_SLOTS_NAMED = 4;

/** The cipher of the data. Throws `permission` if no key fits, and asks for none that cannot. */
export function unlockLuks(
  name: string,
  source: HeaderSource,
  header: LuksHeader,
  keys: Keychain | undefined,
): SectorCipher {
  const lock = new LuksLock(name, source, header, keys);
  if (header.slots.length === 0) throw damaged('no key slot is in use');
  const key = lock.isUsable ? keys?.unlock(lock) : undefined;
  if (!key) throw lock.refusal();
  try {
    const { sectorBytes, firstNumber } = header;
    return new AesSectorCipher(header.cipher, key, { sectorBytes, firstNumber });
  } finally {
    key.fill(0);
  }
}

class LuksLock implements Lock<Buffer> {
  /** What one wrong key costs. */
  readonly seconds: number = 0;
  private slots: { slot: KeySlot; seconds: number }[] = [];
  private readonly skipped: SkippedSlot[] = [];
  private wasTried = false;

  constructor(
    readonly name: string,
    private readonly source: HeaderSource,
    private readonly header: LuksHeader,
    private readonly keys: Keychain | undefined,
  ) {
    const { digest } = header;
    if (obstacleTo(digest.kdf)) throw damaged('its digest has no iterations');
    const sharedSeconds = STRIPE_SECONDS + secondsFor(digest.kdf, digest.value.length);
    for (const slot of header.slots) {
      if ('reason' in slot) {
        this.skipped.push(slot);
        continue;
      }
      const seconds = sharedSeconds + secondsFor(slot.kdf, slot.cipherKeyBytes);
      const reason = this.obstacleTo(slot, seconds);
      if (reason) this.skipped.push({ number: slot.number, reason });
      else {
        this.slots.push({ slot, seconds });
        this.seconds += seconds;
      }
    }
  }

  get isUsable(): boolean {
    return this.slots.length > 0;
  }

  open(passphrase: Buffer): Buffer | undefined {
    this.wasTried = true;
    for (const { slot, seconds } of this.slots) {
      const key = this.attempt(slot, seconds, passphrase);
      if (key) return key;
    }
    return undefined;
  }

  refusal(): ImgmountError {
    const notes = this.skipped
      .slice(0, MOST_SLOTS_NAMED)
      .map(({ number, reason }) => ` Key slot ${number} cannot be used: ${reason}.`)
      .join('');
    if (!this.isUsable)
      return errorWith('unsupported', advice(`none of its LUKS key slots can be used.${notes}`));
    const state = this.wasTried ? 'no key that was given opens it' : 'is locked';
    const cause = `it is encrypted with LUKS, and ${state}.${notes}`;
    return errorWith('permission', advice(cause, this.wasTried ? GIVE_RIGHT_KEY : GIVE_KEY));
  }

  private obstacleTo(slot: KeySlot, seconds: number): string | undefined {
    if (slot.offset + stripeBytesFor(slot.volumeKeyBytes) > this.source.size)
      return 'it is cut off';
    const isTooSlow = this.seconds + seconds > MOST_SECONDS_PER_HEADER;
    const slowness = `it takes about ${Math.ceil(seconds)} seconds, and the limit for all slots together is ${MOST_SECONDS_PER_HEADER}`;
    return obstacleTo(slot.kdf) ?? (isTooSlow ? slowness : undefined);
  }

  private attempt(slot: KeySlot, seconds: number, passphrase: Buffer): Buffer | undefined {
    const { keys } = this;
    if (keys?.hasTimeFor(seconds) === false)
      return this.giveUp({ number: slot.number, reason: OUT_OF_TIME });
    try {
      const key = openSlot(this.source, slot, this.header.digest, passphrase);
      if (!key) keys?.noteInVain(seconds);
      return key;
    } catch (error) {
      if (!(error instanceof ImgmountError)) throw error;
      return this.giveUp(skippedFor(slot.number, error));
    }
  }

  /** Another slot, or another key, may still open it. */
  private giveUp(skipped: SkippedSlot): undefined {
    this.slots = this.slots.filter(({ slot }) => slot.number !== skipped.number);
    this.skipped.push(skipped);
    return undefined;
  }
}
