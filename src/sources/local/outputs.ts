import * as fs from 'node:fs';
import { fileError } from '../../errors.js';
import { sectorBytesOfDevice, shareStorage } from '../../host/block-devices.js';
import { onHost } from '../../host/host-error.js';
import { HostFile } from '../../host/host-file.js';
import { openHostFile, type IoWrapper } from '../../host/open-file.js';
import { hostPath, ifPresent } from '../../host/paths.js';
import { withPinned } from '../../host/pinned-path.js';
import { isTerminal, writeToStream } from '../../host/streams.js';
import type { Source } from '../source.js';

/** Outputs that are no new file: standard output, and block devices. */

const STDOUT = 1;
export const STDOUT_NAME = 'standard output';

const statsOf = (path: string): fs.BigIntStats | undefined =>
  ifPresent(() => fs.statSync(hostPath(path), { bigint: true }));

export function isBlockDevice(path: string): boolean {
  return statsOf(path)?.isBlockDevice() ?? false;
}

function refuseIfInput(name: string, target: fs.BigIntStats, inputs: readonly Source[]): void {
  for (const { realPath } of inputs) {
    const stats = statsOf(realPath);
    if (stats && shareStorage(stats, target))
      throw fileError(
        'invalid-argument',
        name,
        `writing it would change ${realPath}, which is being read.`,
        'Choose another output.',
      );
  }
}

export class StandardOutput {
  private readonly stats = onHost(STDOUT_NAME, 'inspect it', () =>
    fs.fstatSync(STDOUT, { bigint: true }),
  );

  constructor(inputs: readonly Source[]) {
    if (isTerminal(STDOUT))
      throw fileError(
        'invalid-argument',
        STDOUT_NAME,
        'it is a terminal.',
        'Send it into a pipe or a file.',
      );
    refuseIfInput(STDOUT_NAME, this.stats, inputs);
  }

  /** False once its reader has gone. */
  write(bytes: Uint8Array): boolean {
    return onHost(STDOUT_NAME, 'write', () => writeToStream(STDOUT, bytes));
  }

  sync(): void {
    if (this.stats.isFile() || this.stats.isBlockDevice())
      onHost(STDOUT_NAME, 'flush it', () => fs.fdatasyncSync(STDOUT));
  }
}

/** Fails for a device that is mounted, or that LVM, md or QEMU has. */
export function openDevice(
  path: string,
  inputs: readonly Source[],
  wrapIo?: IoWrapper,
): { device: HostFile; sectorBytes: number | undefined } {
  return withPinned(path, (pinned) => {
    refuseIfInput(path, pinned.stats, inputs);
    const device = openHostFile(pinned, { writable: true, lock: 'take', wrapIo });
    return { device, sectorBytes: sectorBytesOfDevice(pinned.stats) };
  });
}
