export interface GuestRange {
  readonly offset: number;
  readonly length: number;
}

/** In order, with those that overlap or touch joined. */
export function mergeRanges(ranges: Iterable<GuestRange>): GuestRange[] {
  const merged: GuestRange[] = [];
  for (const range of [...ranges].sort((a, b) => a.offset - b.offset)) {
    const last = merged.at(-1);
    if (!last || range.offset > last.offset + last.length) merged.push(range);
    else {
      const length = Math.max(last.length, range.offset + range.length - last.offset);
      merged[merged.length - 1] = { offset: last.offset, length };
    }
  }
  return merged;
}
