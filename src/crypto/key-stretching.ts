import { hash } from 'node:crypto';
import { OpensslSha256 } from '../host/sha256.js';
import { bytes, padding, struct, u32 } from '../struct.js';

const STATE = struct('le', {
  last: bytes(32),
  initial: bytes(32),
  salt: bytes(16),
  round: u32,
  roundHigh: padding(4),
});
const ROUNDS = 2 ** 20;

/** What one stretch counts for, in the seconds of `secondsFor`. */
export const STRETCH_SECONDS = 1;

export const sha256 = (data: Buffer): Buffer => hash('sha256', data, 'buffer');

/** Each call puts the digest of `state` over its start. Choosing it spoils `state`. */
function fastestStepFor(state: Buffer): () => void {
  try {
    // A library that we did not choose is tried before it is trusted.
    const native = new OpensslSha256(state);
    const expected = sha256(state);
    native.hashInPlace();
    if (state.subarray(0, expected.length).equals(expected)) return () => native.hashInPlace();
  } catch {
    // The other way needs no foreign call.
  }
  return () => sha256(state).copy(state);
}

/** How BitLocker makes a key from the digest of a password: a long chain of SHA-256. */
export function stretchKey(initial: Buffer, salt: Buffer): Buffer {
  const state = STATE.encode({ initial, salt });
  const step = fastestStepFor(state);
  state.fill(0, 0, STATE.offsets.initial);
  const roundAt = STATE.offsets.round;
  for (let round = 0; round < ROUNDS; round++) {
    state.writeUInt32LE(round, roundAt);
    step();
  }
  const key = Buffer.alloc(STATE.offsets.initial, state);
  state.fill(0);
  return key;
}
