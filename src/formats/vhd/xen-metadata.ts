// Xen finds its block map by the length of the table, and wants all metadata before the first
// block. No single sector can change such a layout, so it is replaced as a whole.
import { alignUp, SECTOR } from '../../units.js';
import type { Batmap } from './batmap.js';
import type { Blocks, Move } from './blocks.js';
import { FOOTER } from './footer.js';
import { changedHeader, ENTRY_BYTES, HEADER, type HeaderFields } from './header.js';
import { encodeLocators, storedLocators, type StoredLocator } from './locators.js';
import { planRoom } from './room.js';
import { survey } from './survey.js';

/** What is left out stays as it is. */
export interface MetadataChange {
  readonly entries?: number;
  readonly fullBlocks?: readonly number[];
  readonly header?: Partial<HeaderFields>;
  readonly locators?: readonly StoredLocator[];
}

const HOME = FOOTER.bytes;

/** The header, the table, the block map and the locators, as they would lie at `hostOffset`. */
function encode(
  blocks: Blocks,
  batmap: Batmap,
  change: MetadataChange,
  hostOffset: number,
): Buffer {
  const { file, header } = blocks;
  const { entries = header.fields.maxTableEntries, fullBlocks = batmap.fullBlocks() } = change;
  const tableOffset = hostOffset + HEADER.bytes;
  const table = Buffer.alloc(alignUp(entries * ENTRY_BYTES, SECTOR), 0xff);
  file.read(table, 0, header.fields.maxTableEntries * ENTRY_BYTES, header.fields.tableOffset);
  const map = batmap.encode(tableOffset + table.length, entries, fullBlocks);
  const { locators, data } = encodeLocators(
    change.locators ?? (blocks.hasParent ? storedLocators(file, header) : []),
    tableOffset + table.length + map.length,
  );
  const fields = { ...change.header, tableOffset, maxTableEntries: entries, locators };
  return Buffer.concat([changedHeader(header, fields), table, map, data]);
}

interface Plan {
  readonly length: number;
  readonly moves: readonly Move[];
  readonly spareOffset: number;
}

/** Throws if the file is damaged, or cannot grow enough. */
export function planRewrite(blocks: Blocks, batmap: Batmap, change: MetadataChange): Plan {
  const { length } = encode(blocks, batmap, change, HOME);
  const { moves, end } = planRoom(blocks, { hostOffset: HOME, length });
  return { length, moves, spareOffset: end };
}

/**
 * Writes a complete spare copy at the file's end, points the footers to it while the real place is
 * rewritten, and points them back. Every reader finds one whole set wherever that stops.
 * `blocks` is out of date afterwards.
 */
export function rewriteMetadata(blocks: Blocks, batmap: Batmap, change: MetadataChange): void {
  const { file, footers, header } = blocks;
  const { length, moves, spareOffset } = planRewrite(blocks, batmap, change);
  // First, as a stale copy may point to an earlier spare.
  footers.restoreCopy();
  if (file.regular) footers.moveTo(spareOffset + length);
  blocks.move(moves);
  let end = HOME + length;
  for (const block of blocks.listed())
    end = Math.max(end, block.hostOffset + header.storedBlockBytes);
  const places = [spareOffset, HOME].map((hostOffset) => ({
    hostOffset,
    bytes: encode(blocks, batmap, change, hostOffset),
  }));
  for (const { hostOffset, bytes } of places) {
    file.writeBytes(hostOffset, bytes);
    file.sync();
    footers.update({ dataOffset: BigInt(hostOffset) });
  }
  if (file.regular) footers.moveTo(end);
}

/** A damaged file must not grow, and a full device cannot. */
function canRewrite(blocks: Blocks, batmap: Batmap): boolean {
  if (survey(blocks).findings.corruptions > 0) return false;
  if (blocks.file.regular) return true;
  const { length, spareOffset } = planRewrite(blocks, batmap, {});
  return spareOffset + length <= blocks.footers.dataEnd;
}

/** Makes the block map call just these blocks full, atomically where there is room for that. */
export function storeClaims(blocks: Blocks, batmap: Batmap, fullBlocks: readonly number[]): void {
  if (canRewrite(blocks, batmap)) return rewriteMetadata(blocks, batmap, { fullBlocks });
  // A map with a wrong checksum may have a wrong offset too, which could lead into guest data.
  if (batmap.isInPlace && (batmap.bits || batmap.followsHeader)) batmap.overwrite(fullBlocks);
}
