import { spawn } from 'node:child_process';
import { entryPoint } from '../../entry-point.js';
import { errnoOf, fileError } from '../../errors.js';
import type { ChrootJob } from '../../guest/chroot.js';
import { isRoot } from '../../host/fuse-mount.js';
import { inNewPidNamespace } from '../../host/namespaces.js';
import { rememberTerminal } from '../../host/terminal.js';
import { exitCodeOf, passSignalsTo, refuseOddWords } from '../child.js';
import { accessFor, OPEN_GUEST_OPTIONS, ROOT_OPTION, withGuest } from '../open-guest.js';
import { command } from '../options.js';

const STDIN = 0;

export const chroot = command({
  names: ['chroot'],
  operands: ['IMAGE'],
  rest: '[-- COMMAND...]',
  summary: "Run a command, or the guest's shell, inside the guest",
  options: { ...ROOT_OPTION, ...OPEN_GUEST_OPTIONS },
  examples: [
    'imgmount chroot server.vmdk -- passwd root',
    'imgmount chroot server.vmdk --ephemeral',
  ],

  async run(argv, [image = ''], words) {
    if (!isRoot()) throw fileError('permission', image, 'a chroot needs root.', 'Use sudo.');
    refuseOddWords(words);
    const access = accessFor(argv, true);
    return withGuest(image, argv, { access }, async (guest, folder) => {
      const { mountTree } = await import('../../guest/tree.js');
      const { chrootJob } = await import('../../guest/chroot.js');
      const placed = mountTree(guest, { folder, access, root: argv.root, needsLinux: true });
      const reclaimTerminal = rememberTerminal(STDIN);
      return runInside(chrootJob(guest, folder, placed, words))
        .catch((error: unknown) => {
          const cause = `no PID namespace can be made for it (${errnoOf(error)}).`;
          throw fileError(
            'permission',
            image,
            cause,
            'In a container, use "docker run --privileged".',
          );
        })
        .finally(reclaimTerminal);
    });
  },
});

function runInside(job: ChrootJob): Promise<number> {
  return new Promise((resolve, reject) => {
    const first = inNewPidNamespace(() =>
      spawn(process.execPath, [entryPoint('chroot-init')], {
        env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined },
        stdio: ['inherit', 'inherit', 'inherit', 'ipc'],
      }),
    );
    passSignalsTo(first);
    first.on('error', reject).on('exit', (code, signal) => resolve(exitCodeOf(code, signal)));
    first.send(job, () => undefined);
  });
}
