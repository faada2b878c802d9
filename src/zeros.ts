const ZEROS = Buffer.alloc(64 * 1024);

export function isAllZeros(buffer: Buffer, start = 0, length = buffer.length - start): boolean {
  const end = start + length;
  if (length > 0 && (buffer[start] !== 0 || buffer[end - 1] !== 0)) return false;
  for (let at = start; at < end; at += ZEROS.length) {
    const count = Math.min(ZEROS.length, end - at);
    if (buffer.compare(ZEROS, 0, count, at, at + count) !== 0) return false;
  }
  return true;
}
