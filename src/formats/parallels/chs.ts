import { SECTOR } from '../../units.js';
import type { Header } from './header.js';

/** The geometry that the guest's BIOS is told. `sectors` are those of one track. */
export interface Chs {
  readonly cylinders: number;
  readonly heads: number;
  readonly sectors: number;
}

/** Parallels Desktop's and QEMU's choice comes first. */
const HEADS = [16, 8, 4, 2];
const TRACK_SECTORS = [32, 63, 16, 8];
const MOST_CYLINDERS = 2 ** 32 - 1;

export function exceeds({ cylinders, heads, sectors }: Chs, size: number): boolean {
  return cylinders * heads * sectors * SECTOR > size;
}

/** A descriptor's geometry must multiply to its size. Heads and sectors stay where that allows. */
export function exactChs(size: number, old: Chs): Chs {
  const total = size / SECTOR;
  const pick = (count: number, choices: number[]): number =>
    choices.find((choice) => count % choice === 0) ?? 1;
  const sectors = pick(total, [old.sectors, ...TRACK_SECTORS]);
  const heads = pick(total / sectors, [old.heads, ...HEADS]);
  return { cylinders: total / sectors / heads, heads, sectors };
}

/** The fields of a header for another size: those of its descriptor, or its own with more cylinders. */
export function headerChs(header: Header, size: number, stated?: Chs): Omit<Chs, 'sectors'> {
  const { heads, cylinders } = stated ?? scaled(header, size);
  return { heads, cylinders: Math.min(cylinders, MOST_CYLINDERS) };
}

function scaled({ heads, cylinders, size: oldSize }: Header, size: number): Omit<Chs, 'sectors'> {
  const cylindersOf = (bytes: number, sectors: number): number =>
    Math.floor(bytes / SECTOR / heads / sectors);
  // A header does not state the sectors of a track, so they are found from its other fields.
  const sectors =
    TRACK_SECTORS.find((choice) => cylindersOf(oldSize, choice) === cylinders) ??
    cylindersOf(oldSize, cylinders);
  const isKnown = Number.isFinite(sectors) && sectors > 0;
  return { heads, cylinders: isKnown ? cylindersOf(size, sectors) : cylinders };
}
