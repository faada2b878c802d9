import * as fs from 'node:fs';
import { join } from 'node:path';
import { fileError } from '../errors.js';
import { isRoot, mayAllowOthers, unmountFuse } from '../host/fuse-mount.js';
import { isLinux } from '../host/libc.js';
import { ifPresent } from '../host/paths.js';
import { shellQuote } from '../printable.js';
import { isMounted } from './guest-mounts.js';
import { assign, prepareJob, type Launch } from './launch.js';
import {
  UNTETHER,
  type Mounted,
  type MountJob,
  type MountOptions,
  type Notify,
} from './messages.js';
import { resolveMountpoint } from './mountpoint.js';
import { answerQuestions } from './questions.js';
import { recordsOf, stateFolder, tidyUp } from './registry.js';
import { dismiss, spawnDaemon, type Daemon } from './spawn.js';
import { guestAt, unmountGuest } from './unmount-guest.js';
import { isRunning } from './unmount.js';

/** A daemon that serves a guest's volumes in a private folder. It ends with this process, unless it is kept. */
export class GuestDaemon {
  private constructor(
    readonly mounted: Mounted,
    /** Where the guest's filesystems belong. */
    readonly folder: string,
    readonly workFolder: string,
    private readonly daemon: Daemon,
    private readonly notify: Notify,
  ) {}

  /** Without `given`, the guest's folder is private too. */
  static async start(
    image: string,
    given: string | undefined,
    options: MountOptions,
    { notify, asker, daemon = spawnDaemon() }: Launch,
  ): Promise<GuestDaemon> {
    const workFolder = fs.mkdtempSync(join(stateFolder(), 'guest-'));
    const folder = given === undefined ? join(workFolder, 'root') : resolveMountpoint(given);
    const job = await jobFor(image, folder, workFolder, options, notify).catch((error: unknown) => {
      dismiss(daemon);
      tidyUp({ mountpoint: workFolder, madeFolder: workFolder });
      throw error;
    });
    answerQuestions(daemon.questions, asker);
    return new GuestDaemon(await assign(daemon, job, notify), folder, workFolder, daemon, notify);
  }

  /**
   * Lets the guest's mounts outlive this process. They are then all that holds the daemon's own
   * mount, so it ends as soon as they are gone, however they were unmounted.
   */
  async keep(): Promise<void> {
    const { child } = this.daemon;
    unmountFuse(this.mounted.mountpoint, true);
    await new Promise((resolve) => child.send(UNTETHER, resolve));
    if (child.connected) child.disconnect();
  }

  /** Unmounts everything, and waits until the image is flushed and unlocked. */
  async end(): Promise<void> {
    const record = recordsOf().find(({ mountpoint }) => mountpoint === this.mounted.mountpoint);
    if (record) await unmountGuest(record, this.notify);
  }

  logged(): string[] {
    const log = ifPresent(() => fs.readFileSync(this.daemon.logPath, 'utf8')) ?? '';
    return [...log.matchAll(/^\S+ imgmount: (.*)$/gm)].map(([, message = '']) =>
      message.replace(/@guest-[\w-]+\.raw/g, ''),
    );
  }
}

async function jobFor(
  image: string,
  folder: string,
  workFolder: string,
  options: MountOptions,
  notify: Notify,
): Promise<MountJob> {
  if (!isLinux)
    throw fileError('unsupported', image, "a guest's files can be reached on Linux only.");
  const user = guestAt(folder);
  if (user && isRunning(user) && isMounted(user))
    throw fileError(
      'mount-failed',
      folder,
      `it is in use: ${user.image} is mounted there.`,
      `Choose another, or run: imgmount unmount ${shellQuote(folder)}`,
    );
  const { onFile, madeFolder } = await prepareJob(
    image,
    folder,
    { ...options, with: undefined },
    notify,
  );
  if (onFile)
    throw fileError('mount-failed', folder, 'it is a file.', 'Give an empty or a new directory.');
  const { ephemeral: isEphemeral = false } = options;
  // The overlays on the volumes stand in for one on the image, and serve read-only volumes too.
  const opening = isEphemeral ? { ephemeral: false, readOnly: true, readWrite: false } : {};
  // FUSE takes a set-uid driver for another user. The private folder keeps real ones out.
  const allowOther = !isRoot() && mayAllowOthers();
  const own = await prepareJob(
    image,
    join(workFolder, 'volumes'),
    { ...options, ...opening, allowOther, volumes: true },
    notify,
  );
  return {
    ...own,
    madeFolder: workFolder,
    tethered: true,
    guest: { folder, madeFolder, isEphemeral },
  };
}
