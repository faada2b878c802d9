// The first process of a chroot's namespaces. When it ends, the kernel ends all others in them.
import { spawn } from 'node:child_process';
import { EXIT, exitCodeOf, passSignalsTo } from '../cli/child.js';
import { complain, notify } from '../cli/output.js';
import { errnoOf, messageOf } from '../errors.js';
import { surround } from '../guest/chroot-setup.js';
import type { ChrootJob } from '../guest/chroot.js';
import { changeRoot, reapOrphans } from '../host/namespaces.js';

process.title = 'imgmount-chroot';
process.on('disconnect', () => process.exit(1));
process.once('message', (job: ChrootJob) => {
  try {
    for (const notice of surround(job)) notify(notice);
    changeRoot(job.root);
  } catch (error) {
    complain(
      `the chroot cannot be set up: ${messageOf(error)}. In a container, it needs "docker run --privileged".`,
    );
    process.exit(1);
  }
  run(job);
});

function run({ words: [program = '', ...words], environment, architecture }: ChrootJob): void {
  const fail = (error: unknown): never => {
    const errno = errnoOf(error);
    if (errno === 'ENOEXEC' && architecture)
      complain(
        `${program}: this host cannot run programs for ${architecture}. Install the package qemu-user-static.`,
      );
    else if (errno === 'ENOENT')
      complain(`${program}: the guest has no such command, or its interpreter is missing.`);
    else complain(`${program}: it cannot be run (${errno}).`);
    process.exit(errno === 'ENOENT' ? EXIT.notFound : EXIT.cannotRun);
  };
  try {
    const child = spawn(program, words, { stdio: 'inherit', env: environment });
    passSignalsTo(child);
    process.on('SIGCHLD', () => reapOrphans(child.pid));
    child.on('error', fail).on('exit', (code, signal) => process.exit(exitCodeOf(code, signal)));
  } catch (error) {
    fail(error);
  }
}
