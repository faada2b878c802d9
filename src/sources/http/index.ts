import { fileError } from '../../errors.js';
import { revealed } from '../../links.js';
import { remoteSource, type Dialect } from '../remote/index.js';
import type { SourceKind } from '../source.js';

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

const DIALECT: Dialect = {
  canList: false,
  escape: encodeURIComponent,
  unescape: (segment) => decoded(segment).replaceAll('/', '%2F'),
};

export const http: SourceKind = {
  at(address) {
    if (!/^https?:\/\//i.test(address)) return undefined;
    const link = revealed(address);
    // What cannot be parsed may hold a password anywhere, so it is not repeated.
    if (!URL.canParse(link))
      throw fileError(
        'invalid-argument',
        'the URL',
        'it is malformed.',
        'Check its host and port.',
      );
    const { origin, pathname, search, username, password } = new URL(link);
    const credentials = Buffer.from(`${decoded(username)}:${decoded(password)}`).toString('base64');
    return remoteSource(
      {
        origin,
        segments: pathname.split('/').slice(1),
        query: search || undefined,
        authorization: username || password ? `Basic ${credentials}` : undefined,
      },
      DIALECT,
    );
  },
};
