import * as fs from 'node:fs';
import { join } from 'node:path';
import { tempFolder } from './files.js';
import { start, until } from './mounts.js';
import { attempt } from './run.js';

/** Follows a running process. `stop` gives the system calls that it has made. */
export async function trace(pid, ...options) {
  // A file, as a full pipe would stop the tracer, and with it the daemon.
  const path = join(tempFolder(), 'trace');
  const output = fs.openSync(path, 'w');
  const tracer = start('strace', [...options, '-p', pid], { stdio: ['ignore', 'ignore', output] });
  fs.closeSync(output);
  const seen = () => fs.readFileSync(path, 'utf8');
  await until(() => /attached/.test(seen()));
  return {
    seen,
    async stop() {
      tracer.child.kill('SIGINT');
      await tracer.exited;
      return seen();
    },
  };
}

/** Runs a program whose system calls on `path` fail as `fault` says, such as `read:error=EIO`. */
export function withFault(fault, path, command) {
  const options = ['-f', '--seccomp-bpf', '-o', '/dev/null', '-e', `trace=${fault.split(':')[0]}`];
  return attempt('strace', [...options, '-e', `inject=${fault}`, '-P', path, ...command]);
}
