import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { constants, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { mountInBackground } from '../../daemon/launch.js';
import type { Mounted } from '../../daemon/messages.js';
import { unmountImage } from '../../daemon/unmount.js';
import { errnoOf, fileError, ImgmountError, runAll } from '../../errors.js';
import { searchPath } from '../../guest/programs.js';
import { isRoot } from '../../host/fuse-mount.js';
import { Loop, releaseAll } from '../../host/loop.js';
import { SECTOR } from '../../units.js';
import { terminalAsker } from '../asker.js';
import { EXIT, exitCodeOf, passSignalsTo, refuseOddWords } from '../child.js';
import { takeDaemon } from '../head-start.js';
import { command, flag, imageOptionsOf, MOUNT_OPTIONS, text } from '../options.js';
import { complain, notify } from '../output.js';
import { filesNeededBy, fillPlaceholders } from '../placeholders.js';

export const exec = command({
  names: ['exec'],
  operands: ['IMAGE'],
  rest: '-- COMMAND...',
  summary: 'Mount, run a command on {} (the disk), {2} or {NAME}, unmount',
  options: {
    'failure-code': text('Exit with this, not 1, if imgmount itself fails'),
    loop: flag('Give the command loop devices, not files'),
    ...MOUNT_OPTIONS,
  },
  examples: [
    'imgmount exec server.vmdk -- e2fsck -fn {ubuntu-vg/ubuntu-lv}',
    'imgmount exec disk.vhdx -r -- echo {} is the disk, {{}} stays two braces',
  ],

  failureCode(words) {
    const options = words.includes('--') ? words.slice(0, words.indexOf('--')) : words;
    const given = [...options.join('\0').matchAll(/\0--failure-code[\0=]([^\0]*)/g)].at(-1);
    return failureCodeOf(given?.[1]);
  },

  async run(argv, [image = ''], words) {
    if (words.length === 0) {
      throw new ImgmountError(
        'invalid-argument',
        'the command is missing. Give it after --, as in: imgmount exec disk.vmdk -- fdisk -l {}',
      );
    }
    if (argv['failure-code'] !== undefined && !failureCodeOf(argv['failure-code']))
      throw new ImgmountError('invalid-argument', '--failure-code needs a number from 1 to 255.');
    refuseOddWords(words);
    if (argv.loop && !isRoot())
      throw fileError(
        'permission',
        image,
        'loop devices need root.',
        'Use sudo, or leave --loop out.',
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
      return await (argv.loop
        ? runOnLoops(words, image, mounted)
        : runCommand(fillPlaceholders(words, image, mounted)));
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

function failureCodeOf(given = ''): number | undefined {
  const code = /^\d+$/.test(given) ? Number(given) : 0;
  return code >= 1 && code <= 255 ? code : undefined;
}

async function runOnLoops(words: string[], image: string, mounted: Mounted): Promise<number> {
  const loops = new Map<string, Loop>();
  const deviceFor = (file: string): string => {
    const volume = mounted.volumes.find(({ name }) => mounted.volumePaths[name] === file);
    const writable = isWritable(file);
    const loop =
      loops.get(file) ??
      Loop.attach(file, { writable, sectorBytes: volume?.['sector-size'] ?? SECTOR });
    loops.set(file, loop);
    return loop.path;
  };
  try {
    const code = await runCommand(fillPlaceholders(words, image, mounted, deviceFor));
    // Closing a device writes its cache out too, but tells nobody of a failure.
    runAll([...loops.values()].map((loop) => () => loop.flush()));
    return code;
  } finally {
    releaseAll(loops.values());
  }
}

const isWritable = (file: string): boolean => (statSync(file).mode & constants.S_IWUSR) !== 0;

function runCommand([program = '', ...words]: string[]): Promise<number> {
  return new Promise((resolve) => {
    const child = spawn(program, words, {
      stdio: 'inherit',
      env: { ...process.env, PATH: searchPath() },
    });
    passSignalsTo(child);
    child.on('exit', (code, signal) => resolve(exitCodeOf(code, signal)));
    child.on('error', (error) => {
      const isMissing = errnoOf(error) === 'ENOENT';
      complain(
        `${program}: ${isMissing ? 'there is no such command. Install it, or give its path' : `it cannot be run (${errnoOf(error)})`}.`,
      );
      resolve(isMissing ? EXIT.notFound : EXIT.cannotRun);
    });
  });
}
