import { fileError } from '../errors.js';
import { local } from './local/index.js';
import type { Source, SourceKind } from './source.js';
import { tar } from './tar/index.js';

/** Every kind of source. The last takes any address. */
const SOURCE_KINDS: readonly SourceKind[] = [tar, local];

/** The source at an address that the user gave. */
export function sourceAt(address: string): Source {
  for (const kind of SOURCE_KINDS) {
    const source = kind.at?.(address);
    if (source) return source;
  }
  throw fileError('not-found', address, 'there is no such file.');
}

export function containerKindOf(head: Buffer): SourceKind['container'] {
  return SOURCE_KINDS.find(({ container }) => container?.probe(head))?.container;
}
