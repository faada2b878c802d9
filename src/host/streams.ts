import * as fs from 'node:fs';
import { errnoOf } from '../errors.js';

const FULL_PIPE_PAUSE_MS = 1;

/** Writes all of `bytes` to a pipe, terminal or file, waiting if need be. False if its reader has gone. */
export function writeToStream(descriptor: number, bytes: Uint8Array): boolean {
  for (let done = 0; done < bytes.length;) {
    try {
      done += fs.writeSync(descriptor, bytes, done);
    } catch (error) {
      const errno = errnoOf(error);
      if (errno === 'EPIPE') return false;
      if (errno !== 'EAGAIN') throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, FULL_PIPE_PAUSE_MS);
    }
  }
  return true;
}
