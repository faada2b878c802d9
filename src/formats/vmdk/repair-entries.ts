import { Regions } from '../../disk/host-layout.js';
import { alignUp, SECTOR } from '../../units.js';
import type { GuestRange } from '../contract/findings.js';
import { ENTRY_BYTES } from './geometry.js';
import { ABSENT, type GrainTables } from './grain-tables.js';
import { forEachGrain, tablePairs } from './survey.js';

/** Whether a grain lies on a table among the grains. Nothing tells which of the two is there. */
export function hasContestedTable(tables: GrainTables): boolean {
  const { geometry, layout, file } = tables;
  let contested = false;
  for (const pair of tablePairs(tables)) {
    forEachGrain(tables, pair, (sector = ABSENT) => {
      const hostOffset = sector * SECTOR;
      if (hostOffset < geometry.overheadBytes || hostOffset >= file.size) return;
      contested ||= layout.overlap(hostOffset, geometry.grainBytes) !== undefined;
    });
  }
  return contested;
}

/** The grains on which both copies agree. */
function agreedGrains(tables: GrainTables): Regions {
  const offsets: number[] = [];
  for (const { primary, differing } of tablePairs(tables)) {
    for (let at = 0; at < primary.length; at += ENTRY_BYTES) {
      const entry = primary.readUInt32LE(at);
      if (tables.points(entry) && entry === (differing ?? primary).readUInt32LE(at))
        offsets.push(entry * SECTOR);
    }
  }
  return new Regions('a grain', tables.geometry.grainBytes, offsets);
}

/**
 * Writes the better of its two values into each entry, and drops those that lead nowhere. An
 * entry that could be read keeps its value. Returns the length that the file needs for the rest.
 */
export function mendEntries(tables: GrainTables, onLost: (range: GuestRange) => void): number {
  const { file, geometry, layout } = tables;
  const agreed = agreedGrains(tables);
  let neededEnd = Math.max(file.size, geometry.overheadBytes);

  const choose = (own: number, other: number, guest: GuestRange): number => {
    const readable = tables.resolve(own, other, guest.length);
    if (readable !== undefined && tables.isPlausible(readable, guest.length)) return readable;
    const sound = [own, other].filter((entry) => tables.isPlausible(entry, guest.length));
    const isUnused = (entry: number): boolean =>
      entry * SECTOR >= geometry.overheadBytes &&
      agreed.next(entry * SECTOR) >= entry * SECTOR + guest.length;
    const best =
      sound.find((entry) => tables.points(entry) && isUnused(entry)) ??
      sound.find((entry) => entry !== ABSENT && !tables.points(entry));
    if (best !== undefined) return best;
    if (sound.includes(ABSENT) && own !== other) return ABSENT;
    if (sound[0] !== undefined) return sound[0];
    // The start of a grain that the file's end cuts could be read, and so it stays.
    const kept = layout.overlap(own * SECTOR, guest.length) ? 0 : file.size - own * SECTOR;
    if (kept > 0) neededEnd = Math.max(neededEnd, own * SECTOR + geometry.grainBytes);
    const keptBytes = Math.max(kept, 0);
    onLost({ offset: guest.offset + keptBytes, length: guest.length - keptBytes });
    return kept > 0 ? own : ABSENT;
  };

  for (const { table, primary, differing } of tablePairs(tables)) {
    const mended = Buffer.from(primary);
    for (let at = 0; at < primary.length; at += ENTRY_BYTES) {
      const [own, other] = [primary.readUInt32LE(at), (differing ?? primary).readUInt32LE(at)];
      if (own === ABSENT && other === ABSENT) continue;
      mended.writeUInt32LE(choose(own, other, tables.guestRange(table, at / ENTRY_BYTES)), at);
    }
    for (const [copy, content] of [primary, differing ?? primary].entries()) {
      const sector = copy < tables.copies.length ? tables.tableSector(copy, table) : ABSENT;
      if (tables.points(sector) && !mended.equals(content))
        tables.entries.write(sector * SECTOR, mended);
    }
  }
  file.sync();
  return alignUp(neededEnd, SECTOR);
}
