import * as fs from 'node:fs';
import { i32, padding, struct } from '../struct.js';
import { foreign, systemError } from './libc.js';

const unshare = foreign<[number]>('int unshare(int)');
const setns = foreign<[number, number]>('int setns(int, int)');
const chroot = foreign<[string]>('int chroot(const char *)');
const waitid = foreign<[number, number, Buffer, number]>('int waitid(int, int, void *, int)');
const waitpid = foreign<[number, null, number]>('int waitpid(int, void *, int)');

const CLONE = { mounts: 0x20000, processes: 0x20000000 };
const WAIT = { noHang: 1, exited: 4, leave: 0x1000000 };
const ANY_CHILD = 0;
const SIGINFO = struct('le', { head: padding(16), pid: i32, rest: padding(108) });

/** The process that `start` makes is the first of a new PID namespace, which ends with it. */
export function inNewPidNamespace<Result>(start: () => Result): Result {
  const own = fs.openSync('/proc/self/ns/pid', 'r');
  try {
    if (unshare(CLONE.processes) !== 0) throw systemError('unshare');
    return start();
  } finally {
    // Or this thread could start nothing else, not even a thread.
    setns(own, CLONE.processes);
    fs.closeSync(own);
  }
}

/** For the calling thread and its children alone, as is `changeRoot` after it. */
export function enterNewMountNamespace(): void {
  if (unshare(CLONE.mounts) !== 0) throw systemError('unshare');
}

export function changeRoot(folder: string): void {
  if (chroot(folder) !== 0) throw systemError('chroot');
  process.chdir('/');
}

/** The first process inherits all orphans. Node waits only for its own child, which this leaves to it. */
export function reapOrphans(ownChild: number | undefined): void {
  for (;;) {
    const info = Buffer.alloc(SIGINFO.bytes);
    waitid(ANY_CHILD, 0, info, WAIT.exited | WAIT.noHang | WAIT.leave);
    const { pid } = SIGINFO.decode(info);
    if (pid === 0 || pid === ownChild) return;
    waitpid(pid, null, WAIT.noHang);
  }
}
