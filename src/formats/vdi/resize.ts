import type { TableCache } from '../../disk/table-cache.js';
import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { alignUp, KiB, SECTOR } from '../../units.js';
import type { OpenContext } from '../contract/format.js';
import { BlockMap, ENTRY_BYTES } from '../shared/block-map.js';
import { compact, entriesIn, moveBlocks } from '../shared/block-moves.js';
import { vetSize } from './create.js';
import { FREE_BLOCK, geometryOf, readHeader, updateHeader, type Header } from './header.js';

const LARGEST_OFFSET = 2 ** 32 - 1;
const COPY_BYTES = 256 * KiB;

interface Plan {
  readonly entries: number;
  readonly blocksOffset: number;
  readonly dataOffset: number;
}

/** A map that outgrows its room is written anew behind itself, over the first slots. */
function planFor(header: Header, size: number): Plan {
  const { blocks, blocksOffset, dataOffset, blockBytes, blockExtraBytes } = header;
  const entries = Math.max(Math.ceil(size / blockBytes), blocks);
  const mapBytes = entries * ENTRY_BYTES;
  if (blocksOffset + mapBytes <= dataOffset) return { entries, blocksOffset, dataOffset };
  const newOffset = alignUp(blocksOffset + blocks * ENTRY_BYTES, SECTOR);
  const shift = alignUp(newOffset + mapBytes - dataOffset, blockBytes + blockExtraBytes);
  return { entries, blocksOffset: newOffset, dataOffset: dataOffset + shift };
}

export function vetResize(file: HostFile, context: OpenContext, size: number): void {
  const header = readHeader(file);
  if (size < header.diskBytes) {
    throw fileError(
      'unsupported',
      file,
      'a VDI cannot shrink. Convert it to qcow2 or raw, and shrink that.',
    );
  }
  vetSize(file.path, size, header.blockBytes);
  const { dataOffset } = planFor(header, size);
  if (dataOffset > LARGEST_OFFSET) {
    throw fileError(
      'unsupported',
      file,
      'its block map would end past 4 GiB. Copy it with "imgmount convert", and resize that.',
    );
  }
  new BlockMap(file, geometryOf(file, header), context.tableCache).surveyOrRefuse();
  if (header.kind === 'static' && dataOffset !== header.dataOffset) {
    context.notice(
      `${file.path}: its first blocks move to make room for the map, so a tool that takes a static ` +
        'VDI for a raw disk at an offset will misread it. To put them in order, run ' +
        '"imgmount convert" with -o static=on.',
    );
  }
}

/** The counts that the header must get together with the new size. */
export interface Growth {
  readonly blocks: number;
  /** Only where the new blocks have slots already. */
  readonly blocksAllocated?: number;
}

/** Gives the map entries up to `size`, which the header does not count yet. */
export function extendMap(file: HostFile, size: number, cache: TableCache): Growth {
  const header = readHeader(file);
  const plan = planFor(header, size);
  const load = (): BlockMap => new BlockMap(file, geometryOf(file, readHeader(file)), cache);
  const old = load();
  // Also makes the last slot whole, whose end may now become part of the disk.
  const oldEnd = compact(old);
  if (plan.dataOffset !== header.dataOffset) moveMap(old, plan, oldEnd);
  const added = plan.entries - header.blocks;
  if (header.kind !== 'static') {
    load().set(header.blocks, added, FREE_BLOCK);
    return { blocks: plan.entries };
  }
  // Until the header counts them, the new slots are only a leak at the end of the file.
  const { slotBytes } = old.geometry;
  const used = (oldEnd - header.dataOffset) / slotBytes;
  const end = plan.dataOffset + (used + added) * slotBytes;
  if (end > file.size) file.truncate(end);
  load().link(header.blocks, added, plan.dataOffset + used * slotBytes);
  return { blocks: plan.entries, blocksAllocated: used + added };
}

/** The disk is the same before and after, and at every point between. */
function moveMap(old: BlockMap, { blocksOffset, dataOffset }: Plan, end: number): void {
  const { file, geometry } = old;
  const { slotBytes, tableOffset } = geometry;
  const allocated = (end - geometry.dataOffset) / slotBytes;
  const start = Math.max(end, dataOffset);
  let used = 0;
  old.setEnd(dataOffset + allocated * slotBytes);
  moveBlocks(old, entriesIn(old, 0, dataOffset), () => start + used++ * slotBytes);

  // Slots count from the start of the data, so every entry changes. The old map stays in force
  // until one write to the header switches to the new one, which is durable by then.
  const shift = (dataOffset - geometry.dataOffset) / slotBytes;
  const mapBytes = geometry.entries * ENTRY_BYTES;
  for (let done = 0; done < mapBytes; done += COPY_BYTES) {
    const piece = file.readBytes(tableOffset + done, Math.min(mapBytes - done, COPY_BYTES));
    for (let at = 0; at < piece.length; at += ENTRY_BYTES) {
      const entry = piece.readUInt32LE(at);
      if (old.isData(entry)) piece.writeUInt32LE(entry - shift, at);
    }
    file.writeBytes(blocksOffset + done, piece);
  }
  file.sync();
  updateHeader(file, { blocksOffset, dataOffset, blocksAllocated: allocated });
  file.sync();
  file.release(blocksOffset + mapBytes, dataOffset - blocksOffset - mapBytes);
}
