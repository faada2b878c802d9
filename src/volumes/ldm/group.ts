import { isDeepStrictEqual } from 'node:util';
import { causeOf, type ImgmountError } from '../../errors.js';
import type { VolumeContext } from '../volume.js';
import { collect } from './collect.js';
import type { Database } from './database.js';
import type { DynamicDisk } from './dynamic-disk.js';
import { extentsOf, layoutOf, type Layout } from './layout.js';
import { endOf } from './private-header.js';
import { damaged, isSound, orFailure } from './problems.js';

export interface Entry {
  readonly name: string;
  /** As claimed, for the list only. */
  readonly size: number;
  readonly layout: Layout | ImgmountError;
}

/** A disk group as its newest database has it, with the disks that were found. */
export interface Group {
  readonly name: string;
  /** By id. Several with one id are copies of each other. */
  readonly disks: ReadonlyMap<string, readonly [DynamicDisk, ...DynamicDisk[]]>;
  readonly sequence: number;
  readonly entries: readonly Entry[];
  readonly isInTransaction: boolean;
  /** Ids of records, from the kernel's logs. */
  readonly detached: ReadonlySet<number>;
  readonly dirty: ReadonlySet<number>;
}

export function sequenceOf({ database }: DynamicDisk): number | undefined {
  return isSound(database) ? database.sequence : undefined;
}

/** Undefined if none of the disks has a database that can be read. */
export function groupOf(
  disks: readonly [DynamicDisk, ...DynamicDisk[]],
  context: VolumeContext,
): Group | undefined {
  const databases = disks.map(({ database }) => database).filter(isSound);
  const highest = Math.max(...databases.map(({ sequence }) => sequence));
  const newest = databases.filter(({ sequence }) => sequence === highest);
  if (newest.length === 0) return undefined;
  for (const disk of disks) {
    const flaw = flawOf(disk, highest);
    if (flaw) context.warn(`the database of the dynamic disk ${disk.whole.name} ${flaw}`);
  }
  return {
    name: disks[0].header.groupName,
    disks: collect(disks, ({ header }) => header.diskId),
    sequence: highest,
    entries: withoutOverlaps(entriesIn(newest)),
    isInTransaction: newest.some((database) => database.isInTransaction),
    detached: new Set(newest.flatMap(({ log }) => log.detached)),
    dirty: new Set(newest.flatMap(({ log }) => log.dirty)),
  };
}

function flawOf({ database }: DynamicDisk, highest: number): string | undefined {
  if (!isSound(database))
    return `cannot be read, so another disk's copy is used: ${causeOf(database).replace(/\.$/, '')}`;
  if (database.sequence < highest) return "is out of date, so another disk's copy is used";
  return database.isFlawed ? 'has lost some of its records' : undefined;
}

/** The copies stand in for the checksum that records lack: those that make sense must agree. */
function entriesIn(copies: readonly Database[]): Entry[] {
  const versions = copies.flatMap((database) =>
    database.volumes.map((record) => ({ record, database })),
  );
  return [...collect(versions, ({ record }) => record.id).values()].map((same) => {
    const layouts = same.map(({ record, database }) => orFailure(() => layoutOf(record, database)));
    const [agreed, ...others] = layouts.filter(isSound);
    const { name, size } = agreed ?? same[0].record;
    const layout = others.every((other) => isDeepStrictEqual(other, agreed))
      ? (agreed ?? (layouts[0] as ImgmountError))
      : damaged(
          'the disks disagree about it, and neither has the newer database',
          'Open only disks that were last used together.',
        );
    return { name, size: Number.isSafeInteger(size) ? size : 0, layout };
  });
}

function withoutOverlaps(entries: readonly Entry[]): Entry[] {
  const claims = entries
    .flatMap((entry) =>
      isSound(entry.layout) ? extentsOf(entry.layout).map((extent) => ({ ...extent, entry })) : [],
    )
    .sort((a, b) => a.offset - b.offset);
  const rivals = new Map<Entry, Entry>();
  for (const onOneDisk of collect(claims, ({ diskId }) => diskId).values()) {
    onOneDisk.reduce((last, claim) => {
      if (claim.offset < endOf(last))
        rivals.set(claim.entry, last.entry).set(last.entry, claim.entry);
      return endOf(claim) > endOf(last) ? claim : last;
    });
  }
  return entries.map((entry) => {
    const rival = rivals.get(entry);
    return rival
      ? { ...entry, layout: damaged(`its extents overlap those of ${rival.name}`) }
      : entry;
  });
}
