import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { isatty } from 'node:tty';
import { mountInBackground } from '../../daemon/launch.js';
import { STOP_SIGNALS } from '../../daemon/signals.js';
import { unmountImage } from '../../daemon/unmount.js';
import { errnoOf, fileError, ImgmountError } from '../../errors.js';
import { isUtf8Name } from '../../file-names.js';
import { terminalAsker } from '../asker.js';
import { takeDaemon } from '../head-start.js';
import { command, imageOptionsOf, MOUNT_OPTIONS, text } from '../options.js';
import { complain, notify } from '../output.js';
import { filesNeededBy, fillPlaceholders } from '../placeholders.js';

const EXIT = { cannotRun: 126, notFound: 127, signalBase: 128 };

export const exec = command({
  names: ['exec'],
  operands: ['IMAGE'],
  summary: 'Mount, run a command on {} (the disk), {2} or {NAME}, unmount',
  options: {
    'failure-code': text('Exit with this, not 1, if imgmount itself fails'),
    ...MOUNT_OPTIONS,
  },
  examples: [
    'imgmount exec server.vmdk -- e2fsck -fn {ubuntu-vg/ubuntu-lv}',
    'imgmount exec disk.vhdx -r -- echo {} is the disk, {{}} stays two braces',
  ],

  failureCode(words) {
    const options = words.includes('--') ? words.slice(0, words.indexOf('--')) : words;
    const given = [...options.join('\0').matchAll(/\0--failure-code[\0=]([^\0]*)/g)].at(-1);
    return exitCodeOf(given?.[1]);
  },

  async run(argv, [image = ''], words) {
    if (words.length === 0) {
      throw new ImgmountError(
        'invalid-argument',
        'the command is missing. Give it after --, as in: imgmount exec disk.vmdk -- fdisk -l {}',
      );
    }
    if (argv['failure-code'] !== undefined && !exitCodeOf(argv['failure-code']))
      throw new ImgmountError('invalid-argument', '--failure-code needs a number from 1 to 255.');
    const oddWord = words.find((word) => !isUtf8Name(word));
    if (oddWord !== undefined)
      throw fileError(
        'invalid-argument',
        oddWord,
        'it is not valid UTF-8, so it cannot be passed on. Put the command in a script.',
      );
    const needed = filesNeededBy(words);
    const shown = {
      partitions: argv.partitions || needed.partitions,
      volumes: argv.volumes || needed.volumes,
    };
    const folder = join(tmpdir(), `imgmount-exec-${randomBytes(6).toString('hex')}`);
    const launch = { notify, tethered: true, asker: terminalAsker(), daemon: takeDaemon() };
    const mounted = await mountInBackground(
      image,
      folder,
      { ...imageOptionsOf(argv), ...shown },
      launch,
    );
    try {
      return await runCommand(fillPlaceholders(words, image, mounted));
    } finally {
      // The daemon detaches a busy mount when this process ends, so there is no second unmount.
      await unmountImage(
        mounted.mountpoint,
        notify,
        'The image is closed as soon as that lets go.',
      );
    }
  },
});

function exitCodeOf(given = ''): number | undefined {
  const code = /^\d+$/.test(given) ? Number(given) : 0;
  return code >= 1 && code <= 255 ? code : undefined;
}

function runCommand([program = '', ...words]: string[]): Promise<number> {
  return new Promise((resolve) => {
    // An ordinary user's PATH often lacks the folders of fsck and its kin.
    const env = { ...process.env, PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin` };
    const child = spawn(program, words, { stdio: 'inherit', env });
    // This process must outlive the command, to unmount after it.
    for (const signal of STOP_SIGNALS) {
      const sentToBoth = signal === 'SIGINT' && isatty(0);
      process.on(signal, () => sentToBoth || child.kill(signal));
    }
    child.on('exit', (code, signal) =>
      resolve(code ?? EXIT.signalBase + constants.signals[signal ?? 'SIGKILL']),
    );
    child.on('error', (error) => {
      const isMissing = errnoOf(error) === 'ENOENT';
      complain(
        `${program}: ${isMissing ? 'there is no such command. Install it, or give its path' : `it cannot be run (${errnoOf(error)})`}.`,
      );
      resolve(isMissing ? EXIT.notFound : EXIT.cannotRun);
    });
  });
}
