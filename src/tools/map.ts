import { allocatedOf } from '../disk/chain.js';
import type { Image } from '../image/open-image.js';

/** As `qemu-img map --output=json` has it. */
export interface MapEntry {
  start: number;
  length: number;
  depth: number;
  present: boolean;
  zero: boolean;
  data: boolean;
  compressed: boolean;
  offset?: number;
  filename?: string;
}

function* unmerged(image: Image): Generator<MapEntry> {
  const flatDepths = image.layers.flatMap(({ layer, format }) => [
    format.name === 'raw',
    ...(layer.beneath ?? []).map(() => false),
  ]);
  // What lies in an encrypted file is not the guest's bytes.
  const plainDepths = image.layers.flatMap(({ layer, description }) =>
    [layer, ...(layer.beneath ?? [])].map(() => !description.encrypted),
  );
  for (let start = 0; start < image.size;) {
    const { run, depth } = image.engine.extent(start, image.size - start);
    // A raw file's holes are its only record of what is allocated.
    const { zeros, length } =
      run.kind !== 'data' || flatDepths[depth]
        ? allocatedOf(run)
        : { zeros: false, length: run.length };
    const place =
      run.kind === 'data' && plainDepths[depth]
        ? { offset: run.hostOffset, filename: run.file.path }
        : {};
    yield {
      start,
      length,
      depth,
      present: run.kind !== 'absent',
      zero: zeros,
      data: !zeros,
      compressed: run.kind === 'compressed' && run.cluster.codec !== 'adler32',
      ...place,
    };
    start += length;
  }
}

function continues(last: MapEntry, next: MapEntry): boolean {
  const sameKind = (['depth', 'present', 'zero', 'compressed', 'filename'] as const).every(
    (key) => last[key] === next[key],
  );
  return sameKind && (last.offset === undefined || last.offset + last.length === next.offset);
}

/** Where each part of the disk comes from, with neighbours of one kind merged. */
export function* mapImage(image: Image): Generator<MapEntry> {
  let last: MapEntry | undefined;
  for (const entry of unmerged(image)) {
    if (last && continues(last, entry)) last.length += entry.length;
    else {
      if (last) yield last;
      last = entry;
    }
  }
  if (last) yield last;
}
