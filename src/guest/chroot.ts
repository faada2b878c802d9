import { basename } from 'node:path';
import { advice } from '../advice.js';
import { KiB } from '../units.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { foreignArchitectureOf } from './architecture.js';
import { warnOfBootFiles } from './boot-warnings.js';
import type { Device, Surroundings } from './chroot-setup.js';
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
  warnOfBootFiles(guest, root, placed);
  const shell = shellOf(root);
  const environment = {
    ...{ PATH: '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin', HOME: '/root' },
    ...{ USER: 'root', LOGNAME: 'root', SHELL: shell, TERM: process.env.TERM },
    // With a PID namespace of its own, it does not look like a chroot to systemctl.
    SYSTEMD_OFFLINE: '1',
  };
  const devices = devicesOf(placed);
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

/**
 * The mount table's /dev/loopN is only a link, which GRUB follows. Where the root is called that,
 * Debian's update-grub succeeds with a menu that has no Linux in it.
 */
function devicesOf(placed: readonly Placed[]): Device[] {
  const root = placed[0]?.volume;
  return placed.flatMap(({ device: path, volume }) => {
    if (!path) return [];
    const loop = basename(path);
    const folder = volume.type === 'lvm' ? 'mapper' : 'imgmount';
    const name = `${folder}/${/^[\w+][\w+.-]*$/.test(volume.name) ? volume.name : loop}`;
    return { path, name, links: [loop, ...linksTo(volume, root)] };
  });
}

/**
 * GRUB names the root by its UUID if it finds that link, or as much as the folder by-partuuid, and
 * otherwise by its node. A logical volume needs the latter, or an older initramfs leaves it inactive.
 */
function linksTo(volume: VolumeInfo, root: VolumeInfo | undefined): string[] {
  const { uuid, partuuid } = volume;
  const tags = root?.type !== 'lvm' ? { uuid, partuuid } : volume === root ? {} : { uuid };
  return Object.entries(tags).flatMap(([kind, value]) =>
    value !== undefined && /^[\w-]+$/.test(value) ? `disk/by-${kind}/${value}` : [],
  );
}
