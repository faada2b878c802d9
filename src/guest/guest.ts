import * as fs from 'node:fs';
import type { Advice } from '../advice.js';
import type { VolumeInfo } from '../volumes/volume-info.js';

/** The volumes of a guest, as a daemon serves them to the host's drivers and checkers. */
export interface Guest {
  /** As the user named it. */
  readonly image: string;
  readonly volumes: readonly VolumeInfo[];
  /** By name, for all that may hold a filesystem: a file whose changes are thrown away. */
  readonly trialPaths: ReadonlyMap<string, string>;
  /** By name: the volume's own file, where it is to be written and can be. */
  readonly realPaths: ReadonlyMap<string, string>;
  /** Private, and removed with the mount. */
  readonly workFolder: string;
  /** No kernel driver may see the guest. */
  readonly userspace: boolean;
  tell(notice: Advice): void;
  /** What the daemon has logged so far, such as reads of the image that failed. */
  logged(): string[];
}

/** Changes a trial file, before any driver has it open. */
export function writeAt(path: string, offset: number, bytes: Buffer): void {
  const descriptor = fs.openSync(path, 'r+');
  try {
    fs.writeSync(descriptor, bytes, 0, bytes.length, offset);
  } finally {
    fs.closeSync(descriptor);
  }
}
