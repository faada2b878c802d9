import { advice } from '../advice.js';
import { KiB } from '../units.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { foreignArchitectureOf } from './architecture.js';
import type { Surroundings } from './chroot-setup.js';
import type { Guest } from './guest.js';
import { readInside, statInside } from './inside.js';
import type { Placed } from './tree.js';

/** What the first process of the new namespaces is to do. */
export interface ChrootJob extends Surroundings {
  readonly words: readonly string[];
  readonly environment: Readonly<Record<string, string | undefined>>;
  /** The guest's, if this host does not run it itself. */
  readonly architecture: string | undefined;
}

const LARGEST_PASSWD = 1024 * KiB;

/** Also warns of what will not work as it does in the running guest. */
export function chrootJob(
  guest: Guest,
  root: string,
  placed: readonly Placed[],
  words: readonly string[],
): ChrootJob {
  const architecture = foreignArchitectureOf(root);
  if (architecture)
    guest.tell(
      advice(`the guest is for ${architecture}, so its programs run only through an emulator.`),
    );
  warnOfBootFiles(guest, placed);
  const shell = shellOf(root);
  const environment = {
    ...{ PATH: '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin', HOME: '/root' },
    ...{ USER: 'root', LOGNAME: 'root', SHELL: shell, TERM: process.env.TERM },
    // With a PID namespace of its own, it does not look like a chroot to systemctl.
    SYSTEMD_OFFLINE: '1',
  };
  const devices = placed.flatMap(({ device, volume }) =>
    device ? { path: device, links: linksTo(volume) } : [],
  );
  return { root, devices, architecture, environment, words: words.length > 0 ? words : [shell] };
}

function shellOf(root: string): string {
  const users = readInside(root, '/etc/passwd', LARGEST_PASSWD)?.toString() ?? '';
  const own = /^root:(?:[^:\n]*:){5}(\/[^:\n\0]*)$/m.exec(users)?.[1];
  const isShell = (path: string | undefined): boolean =>
    path !== undefined &&
    !/nologin$|false$/.test(path) &&
    Boolean(statInside(root, path)?.isFile());
  return [own, '/bin/bash'].find(isShell) ?? '/bin/sh';
}

/** Without its link under by-uuid, GRUB's scripts would name the loop device as the root. */
function linksTo({ uuid, partuuid }: VolumeInfo): string[] {
  return Object.entries({ uuid, partuuid }).flatMap(([kind, value]) =>
    value !== undefined && /^[\w-]+$/.test(value) ? `disk/by-${kind}/${value}` : [],
  );
}

function warnOfBootFiles(guest: Guest, placed: readonly Placed[]): void {
  const beneath = new Set(placed.map(({ volume }) => volume));
  for (const { members } of beneath)
    for (const volume of guest.volumes) if (members.includes(volume.name)) beneath.add(volume);
  const isStacked = [...beneath].some(({ type }) => !['disk', 'part'].includes(type));
  if (guest.realPaths.size === 0 || (!isStacked && placed[0]?.device)) return;
  guest.tell(
    advice(
      `its programs see ${placed[0]?.device ? 'loop devices' : 'FUSE mounts'} instead of the guest's own devices.`,
      'Do not run update-grub, update-initramfs or dracut here, nor install a kernel: the guest might no longer boot.',
    ),
  );
}
