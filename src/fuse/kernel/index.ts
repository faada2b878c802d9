import * as fs from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { FuseDevice } from '../../host/fuse-device.js';
import { becomeIoFlusher, mountFuse, unmountFuse } from '../../host/fuse-mount.js';
import { mountAt } from '../../host/mount-table.js';
import { ifPresent } from '../../host/paths.js';
import type { Transport } from '../transport.js';
import { LARGEST_REQUEST } from './protocol.js';
import { RequestLoop } from './request-loop.js';

const READ_AHEAD_KIB = 1024;

/** Reads and answers /dev/fuse itself. */
export const serveByKernel: Transport = async (share, request, onReady, cutOff) => {
  const device = new FuseDevice(mountFuse(request, LARGEST_REQUEST));
  try {
    becomeIoFlusher();
    const loop = new RequestLoop(share, request.onFile, device, () => {
      raiseReadAhead(request.mountpoint);
      onReady();
    });
    // A thread that waits in the kernel for an answer would keep the process from ending.
    while ((!cutOff.aborted || loop.putOff.areWaiting) && loop.serveAWhile()) {
      // Two turns, so that whatever the first one starts is being watched before the next sleep.
      await nextTurn();
      await nextTurn();
    }
    await loop.putOff.finished();
  } catch (error) {
    device.close();
    unmountFuse(request.mountpoint, true);
    throw error;
  }
  device.close();
};

/** INIT can only lower it. Only root may raise it. */
function raiseReadAhead(mountpoint: string): void {
  const setting = `/sys/class/bdi/${mountAt(mountpoint)?.device}/read_ahead_kb`;
  ifPresent(() => fs.writeFileSync(setting, String(READ_AHEAD_KIB), { flag: 'r+' }));
}
