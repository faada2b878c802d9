import { advice, say, worded } from '../advice.js';
import { GuestDaemon } from '../daemon/launch-guest.js';
import { ImgmountError, messageOf } from '../errors.js';
import type { Guest } from '../guest/guest.js';
import type { Access } from '../guest/tree.js';
import { terminalAsker } from './asker.js';
import { currentFace } from './face.js';
import { takeDaemon } from './head-start.js';
import {
  flag,
  GUEST_OPTIONS,
  imageOptionsOf,
  MOUNT_OPTIONS,
  MACHINE_STATE_OPTION,
  PARENT_WRITE_OPTION,
  READ_OPTIONS,
  SNAPSHOT_OPTION,
  text,
  type Parsed,
} from './options.js';
import { notify } from './output.js';

/** What `files`, `fsck` and `chroot` have in common. */

const { overlay, ephemeral, cache } = MOUNT_OPTIONS;

export const ROOT_OPTION = { root: text('Which volume is the root; VOLUME:SUBVOLUME for btrfs') };
export const OPEN_GUEST_OPTIONS = {
  ...{ overlay, ephemeral },
  userspace: flag("Keep the guest away from the kernel's drivers"),
  ...GUEST_OPTIONS,
  ...SNAPSHOT_OPTION,
  ...READ_OPTIONS,
  ...PARENT_WRITE_OPTION,
  ...MACHINE_STATE_OPTION,
  cache,
};

type Arguments = Parsed<typeof OPEN_GUEST_OPTIONS>;

export function accessFor(argv: Arguments, writes: boolean): Access {
  if (argv.overlay !== undefined && argv.ephemeral)
    throw new ImgmountError(
      'invalid-argument',
      '--overlay and --ephemeral exclude each other. Give one.',
    );
  if (!writes) return 'read';
  if (argv.ephemeral) return 'ephemeral';
  const reading = (['snapshot', 'force-share', 'ignore-parent-id'] as const).find(
    (name) => argv[name],
  );
  if (reading && argv.overlay === undefined)
    throw new ImgmountError(
      'invalid-argument',
      `--${reading} only reads the image. To make changes, add --overlay FILE or --ephemeral.`,
    );
  return 'write';
}

/** Serves the guest's volumes for the length of `work`, and beyond if that calls `keep`. */
export async function withGuest<Result>(
  image: string,
  argv: Arguments,
  { access, folder }: { access: Access; folder?: string },
  work: (guest: Guest, folder: string, keep: () => Promise<void>) => Promise<Result>,
): Promise<Result> {
  const options = {
    ...imageOptionsOf(argv),
    ...{
      readOnly: access === 'read',
      readWrite: access === 'write',
      ephemeral: access === 'ephemeral',
    },
  };
  const daemon = await GuestDaemon.start(image, folder, options, {
    notify,
    asker: terminalAsker(),
    daemon: takeDaemon(),
  });
  const { volumes, volumePaths, trialPaths } = daemon.mounted;
  const guest: Guest = {
    ...{ image, volumes, workFolder: daemon.workFolder, userspace: argv.userspace ?? false },
    trialPaths: new Map(Object.entries(trialPaths)),
    realPaths: new Map(Object.entries(volumePaths)),
    tell: ({ cause, remedies }) =>
      notify(worded(advice(say`${image}: ${cause}`, ...remedies), currentFace())),
    logged: () => daemon.logged(),
  };
  let isKept = false;
  const keep = (): Promise<void> => ((isKept = true), daemon.keep());
  const result = await work(guest, daemon.folder, keep).catch(async (error: unknown) => {
    await daemon.end().catch((later: unknown) => notify(messageOf(later, currentFace())));
    throw error;
  });
  if (!isKept) await daemon.end();
  return result;
}
