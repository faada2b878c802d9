import { isUtf8 } from 'node:buffer';

// A file name on Linux is any bytes. So that a string can hold it, each byte that is not part of
// valid UTF-8 becomes a lone surrogate, U+DC80 to U+DCFF, which valid UTF-8 never yields.
const ESCAPE_BASE = 0xdc00;
const ESCAPED_BYTE = /([\udc80-\udcff])/u;
const LONGEST_CHARACTER = 4;

export function nameFromBytes(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  let name = '';
  for (let at = 0; at < bytes.length;) {
    let length = 1;
    while (length <= LONGEST_CHARACTER && !isUtf8(bytes.subarray(at, at + length))) length++;
    if (length <= LONGEST_CHARACTER) name += bytes.toString('utf8', at, (at += length));
    else name += String.fromCharCode(ESCAPE_BASE + bytes.readUInt8(at++));
  }
  return name;
}

export function nameToBytes(name: string): Buffer {
  const pieces = name.split(ESCAPED_BYTE);
  return Buffer.concat(
    pieces.map((piece, index) =>
      index % 2 === 0 ? Buffer.from(piece) : Buffer.of(piece.charCodeAt(0) - ESCAPE_BASE),
    ),
  );
}

export function isUtf8Name(name: string): boolean {
  return !ESCAPED_BYTE.test(name);
}
