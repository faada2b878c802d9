import type { IncomingMessage } from 'node:http';
import { send, startOf } from '../remote/fetching/connections.js';
import { FetchError, refusalError } from '../remote/fetching/failures.js';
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
      if (destinations.size === MOST_REMEMBERED) destinations.clear();
      if (redirects > 0) destinations.set(id, url);
      return reply;
    }
    const text = await startOf(reply);
    if (status === 416 && !hasWorked) return undefined;
    if (!REDIRECTS.includes(status))
      throw refusalError({ status, headers: reply.headers, text }, hasWorked);
    url = redirected(url, reply.headers.location, redirects);
  }
}

function redirected(from: URL, location: string | undefined, count: number): URL {
  const to =
    location !== undefined && URL.canParse(location, from.href) ? new URL(location, from) : undefined;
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
