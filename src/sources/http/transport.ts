import type { IncomingMessage } from 'node:http';
import { send, startOf } from '../remote/fetching/connections.js';
import { downloadFirst, FetchError, refusalError } from '../remote/fetching/failures.js';
import type { RangeRequest, Transport } from '../remote/fetching/transport.js';
import { urlOf } from '../remote/protocol.js';

const MOST_REDIRECTS = 10;
const REDIRECTS = [301, 302, 303, 307, 308];
const MOST_REMEMBERED = 4096;

/** Where each object was last found. Mirrors give one file different ETags, so we stay with one. */
const destinations = new Map<number, URL>();

export const httpTransport: Transport = {
  async get(request) {
    const { id, address } = request;
    const known = destinations.get(id);
    const given = new URL(urlOf(address) + (address.query ?? ''));
    try {
      return await follow(known ?? given, request);
    } catch (error) {
      // A redirect often leads to a link that lasts only minutes, and gives a new one each time.
      if (!known || !(error instanceof FetchError) || error.retryAfterMs !== undefined) throw error;
      destinations.delete(id);
      return follow(given, request);
    }
  },
};

async function follow(first: URL, request: RangeRequest): Promise<IncomingMessage | undefined> {
  const { id, address, range, ifMatch, hasWorked, signal } = request;
  for (let url = first, redirects = 0; ; redirects++) {
    const authorization = url.origin === address.origin ? address.authorization : undefined;
    const headers = {
      ...{ range, 'accept-encoding': 'identity', 'user-agent': 'imgmount' },
      ...(ifMatch && { 'if-match': ifMatch }),
      ...(authorization && { authorization }),
    };
    const reply = await send({ url, headers, signal });
    const { statusCode: status = 0 } = reply;
    if (status === 200 || status === 206) {
      refuseEncoded(reply, url);
      if (destinations.size === MOST_REMEMBERED) destinations.clear();
      if (redirects > 0) destinations.set(id, url);
      return reply;
    }
    const text = await startOf(reply);
    const hasBytes = /\/0*[1-9]/.test(reply.headers['content-range'] ?? '');
    if (status === 416 && !hasWorked && !hasBytes) return undefined;
    if (!REDIRECTS.includes(status))
      throw refusalError({ status, headers: reply.headers, text }, hasWorked);
    // Node reads a header as Latin-1, and many servers leave the UTF-8 of a name unescaped.
    const location = reply.headers.location?.replace(
      /[\x80-\xff]/g,
      (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`,
    );
    url = redirected(url, location, redirects);
  }
}

/** A range counts the encoded bytes (RFC 9110, 14.1.2), which are the file's only if it is a gzip. */
function refuseEncoded(reply: IncomingMessage, { pathname }: URL): void {
  const encoding = reply.headers['content-encoding'] ?? '';
  if (!/gzip|deflate|compress|br|zstd/i.test(encoding)) return;
  if (/^(x-)?gzip$/i.test(encoding) && /\.t?gz$/i.test(pathname)) return;
  reply.destroy();
  throw downloadFirst('the server compresses it on the way, so it cannot be read in place.');
}

function redirected(from: URL, location: string | undefined, count: number): URL {
  const to =
    location !== undefined && URL.canParse(location, from.href)
      ? new URL(location, from)
      : undefined;
  if (to && ['https:', from.protocol].includes(to.protocol) && count < MOST_REDIRECTS) return to;
  const cause =
    count === MOST_REDIRECTS
      ? `more than ${MOST_REDIRECTS} times`
      : to?.protocol === 'http:'
        ? 'from HTTPS to plain HTTP'
        : 'to something that is no HTTP address';
  throw new FetchError({
    code: 'io',
    cause: `the server redirects ${cause}.`,
    remedy: 'Give the final URL.',
  });
}
