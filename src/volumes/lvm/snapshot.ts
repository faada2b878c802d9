import { readBytes, type Disk } from '../../disk/disk.js';
import { struct, u32, u64 } from '../../struct.js';
import { isPowerOfTwo, MiB, SECTOR } from '../../units.js';
import { whole, type SegmentType } from './layers.js';
import { numberAt } from './persistent-data.js';
import { damaged, unsupported } from './problems.js';
import { Remapping } from './remapped.js';

/** The store's first chunk. Then come a chunk of exceptions, their chunks of data, and so on. */
const HEADER = struct('le', { magic: u32, valid: u32, version: u32, chunkSectors: u32 });
const EXCEPTION = struct('le', { oldChunk: u64, newChunk: u64 });
const MAGIC = 0x70416e53;
/** LVM allows 512 KiB. */
const LARGEST_CHUNK = MiB;

/** A classic snapshot: its origin, but for the chunks that its store has. */
export const snapshot: SegmentType = ({ fields, size }, layers) => {
  layers.forbidWriting('it is a snapshot, and a write would have to change its table');
  const origin = layers.open(fields.text('origin'), size);
  const storeName = fields.text(fields.has('merging_store') ? 'merging_store' : 'cow_store');
  const store = layers.open(storeName, HEADER.bytes);
  const { magic, valid, version, chunkSectors } = HEADER.decode(readBytes(store, 0, HEADER.bytes));
  // The kernel writes the header when it first starts the snapshot, before the origin can change.
  if (magic === 0) return whole(origin);
  const chunkBytes = chunkSectors * SECTOR;
  if (magic !== MAGIC || !isPowerOfTwo(chunkSectors) || chunkBytes > LARGEST_CHUNK)
    throw damaged('the header of its snapshot store is damaged');
  if (version !== 1)
    throw unsupported(`its snapshot store has version ${version}, which is not supported`);
  if (!valid)
    throw damaged(
      'the snapshot is invalid, which happens when its store runs full',
      'Its content is lost, and the guest cannot read it either.',
    );

  const remapping = new Remapping(layers, store, chunkBytes);
  readExceptions(store, chunkBytes, (oldChunk, newChunk) => {
    layers.entries.spend(1);
    remapping.add(oldChunk, newChunk);
  });
  return whole(remapping.over(origin, size, (_, later) => later));
};

function readExceptions(
  store: Disk,
  chunkBytes: number,
  add: (oldChunk: number, newChunk: number) => void,
): void {
  const stride = chunkBytes / EXCEPTION.bytes + 1;
  const area = Buffer.alloc(chunkBytes);
  for (let chunk = 1; ; chunk += stride) {
    if ((chunk + 1) * chunkBytes > store.size)
      throw damaged('the table of its snapshot store has no end');
    store.read(area, 0, chunkBytes, chunk * chunkBytes);
    for (let at = 0; at < chunkBytes; at += EXCEPTION.bytes) {
      const newChunk = numberAt(area, at + EXCEPTION.offsets.newChunk);
      if (newChunk === 0) return;
      if (newChunk % stride === 1) throw damaged('the table of its snapshot store names itself');
      add(numberAt(area, at + EXCEPTION.offsets.oldChunk), newChunk);
    }
  }
}
