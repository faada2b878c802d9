import { fileError } from '../errors.js';
import { bzip2 } from './bzip2/index.js';
import { gzip } from './gzip/index.js';
import { http } from './http/index.js';
import { local } from './local/index.js';
import { s3 } from './s3/index.js';
import type { Source, SourceKind } from './source.js';
import { tar } from './tar/index.js';
import { xz } from './xz/index.js';
import { zip } from './zip/index.js';
import { zstd } from './zstd/index.js';

/** Every kind of source. The last takes any address. */
const SOURCE_KINDS: readonly SourceKind[] = [tar, zip, gzip, xz, zstd, bzip2, http, s3, local];

/** The source at an address that the user gave. */
export function sourceAt(address: string): Source {
  for (const kind of SOURCE_KINDS) {
    const source = kind.at?.(address);
    if (source) return source;
  }
  throw fileError('not-found', address, 'there is no such file.');
}

/** The kind of archive or compressed file that starts like this. */
export function packingOf(head: Buffer): SourceKind | undefined {
  return SOURCE_KINDS.find((kind) => (kind.container ?? kind.compression)?.probe(head));
}

/** `disk.img.xz` holds `disk.img`. */
export function unpackedName(name: string): string {
  const extension = SOURCE_KINDS.flatMap(({ compression }) => compression?.extensions ?? []).find(
    (ending) => name.toLowerCase().endsWith(ending),
  );
  return extension ? name.slice(0, -extension.length) : name;
}
