import * as fs from 'node:fs';
import { isatty } from 'node:tty';
import { errnoOf } from '../errors.js';
import { ifPresent } from './paths.js';

const PAUSE_MS = 1;
const CHUNK_BYTES = 2 ** 16;

/** The first test spares a pipe or a file the loading of `node:tty`. */
export function isTerminal(descriptor: number): boolean {
  return (
    (ifPresent(() => fs.fstatSync(descriptor).isCharacterDevice()) ?? false) && isatty(descriptor)
  );
}

/** For a descriptor that someone else has made non-blocking. */
function pause(): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, PAUSE_MS);
}

/** Writes all of `bytes` to a pipe, terminal or file, waiting if need be. False if its reader has gone. */
export function writeToStream(descriptor: number, bytes: Uint8Array): boolean {
  for (let done = 0; done < bytes.length;) {
    try {
      done += fs.writeSync(descriptor, bytes, done);
    } catch (error) {
      const errno = errnoOf(error);
      if (errno === 'EPIPE') return false;
      if (errno !== 'EAGAIN') throw error;
      pause();
    }
  }
  return true;
}

/** Reads to the end, to `limit` bytes, or until what has come ends with `lastByte`. */
export function readFromStream(descriptor: number, limit: number, lastByte?: number): Buffer {
  const chunks: Buffer[] = [];
  for (let room = limit; room > 0;) {
    const chunk = Buffer.alloc(Math.min(room, CHUNK_BYTES));
    try {
      const count = fs.readSync(descriptor, chunk);
      chunks.push(chunk.subarray(0, count));
      room = count === 0 || chunk[count - 1] === lastByte ? 0 : room - count;
    } catch (error) {
      if (!['EAGAIN', 'EINTR'].includes(errnoOf(error) ?? '')) throw error;
      pause();
    }
  }
  return Buffer.concat(chunks);
}
