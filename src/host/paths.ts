import * as fs from 'node:fs';
import { isAbsolute, resolve } from 'node:path';
import { isUtf8Name, nameFromBytes, nameToBytes } from '../file-names.js';

// Node turns bytes that are not UTF-8 into U+FFFD, and so loses the file. These keep them.

export const MOST_NAMES = 100_000;

/** The result of `look`, or undefined if the thing looked at is gone or hidden from us. */
export function ifPresent<Result>(look: () => Result): Result | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

export function isAtOrUnder(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder.endsWith('/') ? folder : `${folder}/`);
}

/** A path as `node:fs` must be given it. */
export function hostPath(path: string): string | Buffer {
  return isUtf8Name(path) ? path : nameToBytes(path);
}

export function realPathOf(path: string): string {
  return nameFromBytes(fs.realpathSync.native(hostPath(path), 'buffer'));
}

export function readLink(path: string): string {
  return nameFromBytes(fs.readlinkSync(hostPath(path), 'buffer'));
}

export function absolutePath(...parts: string[]): string {
  const isAnchored = parts.some((part) => isAbsolute(part));
  return isAnchored ? resolve(...parts) : resolve(realPathOf('.'), ...parts);
}

export function exists(path: string): boolean {
  return fs.existsSync(hostPath(path));
}

/** The first names in a folder, sorted; none if it cannot be read. */
export function namesIn(folder: string): string[] {
  const directory = ifPresent(() =>
    fs.opendirSync(hostPath(folder), { bufferSize: 256, encoding: 'buffer' as BufferEncoding }),
  );
  const names: string[] = [];
  try {
    for (let entry; names.length < MOST_NAMES && (entry = directory?.readSync());)
      names.push(nameFromBytes(entry.name as unknown as Buffer));
  } finally {
    directory?.closeSync();
  }
  return names.sort();
}

/** This program's arguments, after the script's name. */
export function commandLineWords(): string[] {
  const words = process.argv.slice(2);
  if (!words.some((word) => word.includes('\ufffd'))) return words;
  const line = ifPresent(() => nameFromBytes(fs.readFileSync('/proc/self/cmdline')));
  return line?.split('\0').slice(-words.length - 1, -1) ?? words;
}
