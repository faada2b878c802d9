import { firstIndex } from '../../disk/sorted.js';
import { MappedDisk, type Place } from './mapped-disk.js';

/** Pieces of disks, one after another. */
export class LinearDisk extends MappedDisk {
  private readonly pieces: readonly (Place & { readonly start: number })[];
  /** The next request is likely to want the same piece. */
  private recent = 0;

  constructor(name: string, pieces: readonly Place[]) {
    let size = 0;
    const placed = pieces.map(({ disk, offset, length }) => {
      size += length;
      return { disk, offset, length, start: size - length };
    });
    super(
      name,
      size,
      pieces.flatMap(({ disk }) => disk ?? []),
    );
    this.pieces = placed;
  }

  protected map(guestOffset: number, length: number): Place {
    let piece = this.pieceAt(this.recent);
    if (guestOffset < piece.start || guestOffset >= piece.start + piece.length)
      piece = this.pieceAt((this.recent = this.search(guestOffset)));
    const into = guestOffset - piece.start;
    return this.place(piece.disk, piece.offset + into, Math.min(length, piece.length - into));
  }

  private search(guestOffset: number): number {
    return firstIndex(this.pieces.length, (index) => this.pieceAt(index).start > guestOffset) - 1;
  }

  private pieceAt(index: number): Place & { readonly start: number } {
    return this.pieces[index] as Place & { readonly start: number };
  }
}
