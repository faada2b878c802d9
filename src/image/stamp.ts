import { createHash } from 'node:crypto';
import { add, say } from '../advice.js';
import { fileError } from '../errors.js';
import type { HostFile } from '../host/host-file.js';
import { isUrl } from '../links.js';
import { shellQuote } from '../printable.js';
import type { Source } from '../sources/source.js';
import { big64, struct, u16, u32, u64 } from '../struct.js';
import { MiB } from '../units.js';
import type { ImageFile } from './image-file.js';

/** What an overlay knows of its base. `docs/formats.md` documents the stored form. */
export interface Stamp {
  /** A commit has begun to write the base, so its size and time are no longer known. */
  readonly committing: boolean;
  /** Of all the base's files together. */
  readonly fileBytes: number;
  /** Of the newest of them. */
  readonly modifiedNanoseconds: bigint;
  readonly id: string;
  readonly disk: string;
  readonly snapshot: string;
}

const VERSION = 1;
const FLAG_COMMITTING = 1;
const HASHED_END_BYTES = 4 * MiB;

/** Three UTF-8 texts follow, in the order of their lengths. */
const STAMP = struct('be', {
  version: u32,
  flags: u32,
  fileBytes: u64,
  modifiedNanoseconds: big64,
  idBytes: u16,
  diskBytes: u16,
  snapshotBytes: u16,
});

/** The stamp of a base whose layer is open, so that all of its parts are known. */
export function stampOf(base: ImageFile, snapshot = ''): Stamp {
  // A device node's time says nothing about its content.
  const files = [...base.origins]
    .filter(({ kind }) => kind === 'file')
    .map((origin) => origin.version());
  const tags = files.map(({ tag }) => tag ?? '').join('');
  const hasVersion = base.file.regular && !isUnpinned(base.entry);
  const ownId = base.description.id ?? (hasVersion ? '' : hashOfEnds(base.file));
  return {
    committing: false,
    fileBytes: files.length > 0 ? files.reduce((sum, { bytes }) => sum + bytes, 0) : base.file.size,
    modifiedNanoseconds: files.reduce(
      (newest, { modifiedNanoseconds: time, tag }) => (time > newest && !tag ? time : newest),
      0n,
    ),
    id: [ownId, tags && `etag:${hashOf(tags)}`].filter(Boolean).join(' '),
    disk: base.choice?.name ?? '',
    snapshot,
  };
}

const hashOf = (text: string): string =>
  createHash('sha256').update(text).digest('hex').slice(0, 32);

/** Whether its server tells neither an ETag nor a time. */
export function isUnpinned(source: Source): boolean {
  const version = isUrl(source.realPath) ? source.version() : undefined;
  return version !== undefined && !version.tag && version.modifiedNanoseconds === 0n;
}

/** A device has no time. Its ends hold the partition table and the first superblock, at least. */
function hashOfEnds(device: HostFile): string {
  const length = Math.min(device.size, HASHED_END_BYTES);
  const hash = createHash('sha256').update(device.readBytes(0, length));
  return hash
    .update(device.readBytes(device.size - length, length))
    .digest('hex')
    .slice(0, 32);
}

export function encodeStamp(stamp: Stamp): Buffer {
  const [id, disk, snapshot] = [
    Buffer.from(stamp.id),
    Buffer.from(stamp.disk),
    Buffer.from(stamp.snapshot),
  ];
  const fixed = STAMP.encode({
    version: VERSION,
    flags: stamp.committing ? FLAG_COMMITTING : 0,
    fileBytes: stamp.fileBytes,
    modifiedNanoseconds: stamp.modifiedNanoseconds,
    idBytes: id.length,
    diskBytes: disk.length,
    snapshotBytes: snapshot.length,
  });
  return Buffer.concat([fixed, id, disk, snapshot]);
}

/** The stamp of an overlay, if it has one. */
export function stampIn(overlay: Pick<ImageFile, 'path' | 'description'>): Stamp | undefined {
  const stored = overlay.description.parent?.stamp;
  if (!stored) return undefined;
  const fields = stored.length >= STAMP.bytes ? STAMP.decode(stored) : undefined;
  if (fields?.version !== VERSION) {
    throw fileError(
      'unsupported',
      overlay,
      'the record of its base is damaged, or from a newer imgmount. Upgrade imgmount.',
    );
  }
  let at = STAMP.bytes;
  const nextText = (length: number): string => stored.toString('utf8', at, (at += length));
  return {
    committing: (fields.flags & FLAG_COMMITTING) !== 0,
    fileBytes: fields.fileBytes,
    modifiedNanoseconds: fields.modifiedNanoseconds,
    id: nextText(fields.idBytes),
    disk: nextText(fields.diskBytes),
    snapshot: nextText(fields.snapshotBytes),
  };
}

/** How `base` differs from what it was when the overlay was made. Throws for another selection. */
export function changeSince(
  overlay: Pick<ImageFile, 'path'>,
  recorded: Stamp,
  base: ImageFile,
  snapshot = '',
): string | undefined {
  const found = stampOf(base, snapshot);
  if (found.disk !== recorded.disk || found.snapshot !== recorded.snapshot) {
    const made = recorded.disk
      ? `the disk "${recorded.disk}"`
      : recorded.snapshot
        ? `the snapshot "${recorded.snapshot}"`
        : 'the image itself';
    throw fileError(
      'parent-mismatch',
      overlay,
      `this overlay was made for ${made}.`,
      recorded.disk !== '' && say`Give ${add('disk', recorded.disk)} again.`,
      recorded.snapshot !== '' && say`Give ${add('snapshot', recorded.snapshot)} again.`,
      'For anything else, use a new overlay.',
    );
  }
  const difference = [
    found.id !== recorded.id && `its id is ${found.id || 'none'}, not ${recorded.id || 'none'}`,
    found.fileBytes !== recorded.fileBytes &&
      `it has ${found.fileBytes} bytes, not ${recorded.fileBytes}`,
    found.modifiedNanoseconds !== recorded.modifiedNanoseconds && 'its modification time differs',
  ].find(Boolean);
  if (recorded.committing || !difference) return undefined;
  return `${base.path} is not the image that this overlay was made for, or has changed since (${difference}).`;
}

/** Throws unless `base` is as the overlay recorded it. With `tolerate`, a change is only told. */
export function verifyStamp(
  overlay: ImageFile,
  recorded: Stamp,
  base: ImageFile,
  snapshot = '',
  tolerate?: (notice: string) => void,
): void {
  const change = changeSince(overlay, recorded, base, snapshot);
  if (change === undefined) return;
  if (tolerate) return tolerate(`${overlay.path}: ${change} What you read may be inconsistent.`);
  const option = shellQuote(`backing_file=${base.realPath.replaceAll(',', ',,')}`);
  throw fileError(
    'parent-mismatch',
    overlay,
    change,
    'Use a new overlay.',
    say`To read it as it is, use ${add('ignoreParentId')}.`,
    `If the image was only copied, relink with: imgmount amend ${shellQuote(overlay.path)} -o ${option}`,
  );
}
