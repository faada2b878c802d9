import * as fs from 'node:fs';
import { hostPath } from './paths.js';

/** What tells a file from another one, and from a later state of itself. */
export type FileState = Pick<fs.BigIntStats, 'dev' | 'ino' | 'size' | 'mtimeNs'>;

/** A regular file as one look found it, without opening it. */
export interface Sighting extends FileState {
  /** With links resolved. */
  readonly folder: string;
  readonly name: string;
  readonly blocks: number;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
}

/** Undefined for a link, for anything else but a regular file, and if the look fails. */
export function sight(folder: string, name: string): Sighting | undefined {
  let stats: fs.BigIntStats;
  try {
    stats = fs.lstatSync(hostPath(`${folder}/${name}`), { bigint: true });
  } catch {
    return undefined;
  }
  const mode = Number(stats.mode);
  if ((mode & fs.constants.S_IFMT) !== fs.constants.S_IFREG) return undefined;
  // Tens of thousands of these are kept, so the rest of `stats` is let go.
  const { dev, ino, size, mtimeNs } = stats;
  const [blocks, uid, gid] = [Number(stats.blocks), Number(stats.uid), Number(stats.gid)];
  return { folder, name, dev, ino, size, mtimeNs, blocks, mode, uid, gid };
}
