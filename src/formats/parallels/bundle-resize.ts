import { fileError, truncated } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize } from '../../units.js';
import type { OpenContext } from '../contract/format.js';
import { openPieces, type Piece } from './bundle.js';
import { planSizeEdit } from './descriptor-edit.js';
import { readDescriptor } from './descriptor.js';
import { readHeader } from './header.js';
import { loadImage } from './image.js';
import { CONVERT, vetGrowth, vetNewSize } from './resize.js';

/** A bundle grows by the top's file in its last storage, as under ploop. */
export function vetBundleResize(file: HostFile, context: OpenContext, size: number): void {
  const descriptor = readDescriptor(file);
  const [top, ...snapshots] = openPieces(file, context).map((pieces) => pieces.at(-1) as Piece) as [
    Piece,
    ...Piece[],
  ];
  const { guestStart } = top.storage;
  const header = top.plain ? undefined : readHeader(top.file);
  const clusterBytes = header?.clusterBytes ?? top.storage.clusterBytes;
  vetNewSize(file, { ...descriptor, clusterBytes }, size);
  const lastSize = size - guestStart;
  const heldBytes = header?.size ?? top.file.size;
  const [first, second] = descriptor.storages;
  const obstacle = [
    second &&
      first &&
      lastSize > first.size &&
      `it is split into files of ${formatSize(first.size)}, and would need another. It can grow to ${guestStart + first.size} bytes; for more, resize it in Parallels.`,
    snapshots.some((piece) => piece.plain && piece.file.size < lastSize) &&
      `its snapshots lie on a plain file, which would then look truncated. Delete them in Parallels first.`,
    top.plain && !top.file.regular && `its data is on a device. ${CONVERT}`,
    heldBytes > lastSize &&
      `${top.file.path} is larger already, as after an interrupted resize. Give at least ${guestStart + heldBytes} bytes.`,
    !planSizeEdit(file, size) &&
      `its descriptor has no room to change the size safely. Indent it, for instance with "xmllint --format", and try again.`,
  ].find(Boolean);
  if (obstacle) throw fileError('unsupported', file, `it cannot grow: ${obstacle}`);
  if (header) vetGrowth(loadImage(top.file, context.tableCache), lastSize);
  else if (heldBytes < top.storage.size) throw truncated(top.file, 'some of its data');
  if (snapshots.length > 0) {
    context.notice(
      `${file.path}: its snapshots keep their size. ploop allows that, and Parallels Desktop may not.`,
    );
  }
}
