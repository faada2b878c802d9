import { basename } from 'node:path';
import { fileError } from '../errors.js';
import { formatNamed, FORMATS, RAW } from '../formats/list.js';
import { ifPresent } from '../host/paths.js';
import { sourceAt } from '../sources/list.js';
import { glance, type Source } from '../sources/source.js';
import { ownerOf } from './neighbours.js';
import { Notices } from './notices.js';
import type { ImageOptions } from './options.js';
import { packingIn, sampleOf, signedFormat } from './probe.js';

export interface Entry {
  readonly source: Source;
  readonly format: string | undefined;
}

/** What to open for an address that the user gave, which may be a bundle or one part of an image. */
export function entryFor(
  address: string,
  options: Pick<ImageOptions, 'format' | 'onNotice' | 'notices'>,
): Entry {
  const { format: stated } = options;
  const source = sourceAt(address);
  if (source.kind === 'folder') return { source: bundleEntry(source), format: stated };
  if (stated !== undefined && formatNamed(stated) === RAW) return { source, format: stated };
  const sample = glance(source, sampleOf);
  const kind = FORMATS.map((format) => format.partKind?.(basename(address), sample)).find(Boolean);
  const owner = kind && ownerOf(source);
  if (!owner) return { source, format: stated ?? (kind === 'raw' ? 'raw' : undefined) };
  (options.notices ?? new Notices(options)).tell(
    `${address}: it is one part of ${owner.path}, which is opened instead.`,
  );
  return { source: owner.entry, format: stated };
}

export function hasImageSignature(address: string): boolean {
  const sample = ifPresent(() => glance(sourceAt(address), sampleOf));
  return sample !== undefined && (packingIn(sample) ?? signedFormat(sample)) !== undefined;
}

function bundleEntry(folder: Source): Source {
  const inside = folder.places[0].folder(basename(folder.path));
  const name = FORMATS.flatMap(({ entryFile }) => entryFile ?? []).find((entry) =>
    inside.find(entry),
  );
  if (name) return inside.at(name);
  throw fileError('unknown-format', folder, 'it is a folder.', 'Name the disk image inside it.');
}
