import type { IncomingMessage } from 'node:http';
import type { Pin } from '../protocol.js';
import { downloadFirst, FetchError, passing, replaced } from './failures.js';

const CONTENT_RANGE = /^bytes (\d+)-(\d+)\/(\d+|\*)$/i;

export interface Vetted {
  readonly pin: Pin;
  /** How many bytes the body must have. A server may send less than was asked for, and say so. */
  readonly length: number;
}

const isStrong = (etag: string | undefined): boolean =>
  etag !== undefined && !etag.startsWith('W/');

const badReply = (what: string): FetchError =>
  new FetchError({
    code: 'io',
    cause: `the server ${what}.`,
    remedy: 'Check any proxy or cache in between, or download the file.',
  });

/** Makes sure that a reply is the range from `start`, and of the `pinned` version if there is one. */
export function vetted(reply: IncomingMessage, start: number, end: number, pinned?: Pin): Vetted {
  const { etag, 'last-modified': lastModified, 'content-length': stated } = reply.headers;
  let [first, last, size] = [0, Number(stated) - 1, Number(stated)];
  if (reply.statusCode === 206) {
    const [, ...numbers] = CONTENT_RANGE.exec(reply.headers['content-range'] ?? '') ?? [];
    if (numbers.length === 0) throw badReply('does not say which range it sends');
    [first = NaN, last = NaN, size = NaN] = numbers.map(Number);
    if (Number.isNaN(size)) size = pinned?.size ?? NaN;
    if (!Number.isSafeInteger(size)) throw downloadFirst('the server does not tell its size.');
  }
  // A weak ETag may stay the same when the bytes change (RFC 9110, 8.8.1).
  const hasChanged =
    pinned &&
    ((pinned.etag !== undefined && pinned.etag !== etag) ||
      (!isStrong(pinned.etag) && pinned.lastModified !== lastModified));
  if (hasChanged || (pinned && !Number.isNaN(size) && pinned.size !== size)) throw replaced();
  // A file that is no longer than the range may be sent whole.
  if (reply.statusCode !== 206 && !(start === 0 && size <= end))
    throw pinned
      ? passing('the server no longer sends ranges of it.')
      : downloadFirst('the server does not send ranges of it, so it cannot be read in place.');
  if (first !== start || (last < first && size > 0) || last >= Math.min(end, size))
    throw badReply(`sends bytes ${first} to ${last} when asked for ${start} to ${end - 1}`);
  const length = last + 1 - first;
  if (stated !== undefined && Number(stated) !== length)
    throw badReply(`sends ${Number(stated)} bytes for a range of ${length}`);
  return { pin: { size, etag, lastModified }, length };
}

/** Passes on exactly `length` bytes. Where no header vouches for that many, they wait for the end. */
export function readBody(
  reply: IncomingMessage,
  length: number,
  take: (bytes: Buffer) => void,
  heard: () => void,
): Promise<void> {
  const isLengthStated = reply.headers['content-length'] !== undefined;
  const held: Buffer[] = [];
  let count = 0;
  return new Promise((resolve, reject) => {
    reply
      .on('data', (chunk: Buffer) => {
        heard();
        if ((count += chunk.length) > length) {
          reject(badReply(`sends more than the ${length} bytes of a range`));
          reply.destroy();
        } else if (isLengthStated) take(chunk);
        else held.push(chunk);
      })
      .on('close', () => {
        if (count !== length || !reply.complete)
          return reject(passing('the connection breaks off.'));
        for (const chunk of held) take(chunk);
        resolve();
      });
  });
}
