import { spawn, type ChildProcess } from 'node:child_process';
import * as fs from 'node:fs';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { entryPoint } from '../entry-point.js';
import { onHost } from '../host/host-error.js';
import { stateFolder, tidyUp } from './registry.js';

/** A daemon that is starting up in the background, and waits to be told what to mount. */
export interface Daemon {
  readonly child: ChildProcess;
  /** The socket on which it asks for passphrases. */
  readonly questions: Socket;
  readonly logPath: string;
  readonly exited: Promise<void>;
}

export function spawnDaemon(): Daemon {
  const logPath = join(
    stateFolder(),
    `${new Date().toISOString().replace(/[-:.]/g, '')}-${process.pid}.log`,
  );
  const log = onHost(logPath, 'create it', () => fs.openSync(logPath, 'a', 0o600));
  const child = spawn(process.execPath, [entryPoint('daemon')], {
    detached: true,
    // Node would spend a third of its start on reading certificates, which only a URL needs.
    // With one arena, the memory that the compiler's threads have freed is used again.
    env: {
      ...process.env,
      NODE_EXTRA_CA_CERTS: undefined,
      IMGMOUNT_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS,
      MALLOC_ARENA_MAX: '1',
    },
    stdio: ['ignore', log, log, 'ipc', 'pipe'],
  });
  fs.closeSync(log);
  const exited = new Promise<void>((resolve) =>
    child.on('close', () => resolve()).on('error', () => resolve()),
  );
  const questions = (child.stdio[4] as Socket).on('error', () => undefined);
  return { child, questions, logPath, exited };
}

/** Lets this process end while the daemon lives on. */
export function letGo({ child, questions }: Daemon): void {
  questions.unref();
  child.unref();
  child.channel?.unref();
}

/** Sends away a daemon that got no job. */
export function dismiss(daemon: Daemon): void {
  daemon.child.kill('SIGKILL');
  letGo(daemon);
  tidyUp({ logPath: daemon.logPath });
}
