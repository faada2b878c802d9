import * as fs from 'node:fs';
import { advice, type Advice } from '../advice.js';
import { ifPresent } from '../host/paths.js';
import { KiB } from '../units.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { isArray } from './arrays.js';
import type { Guest } from './guest.js';
import { readInside, statInside, withInside } from './inside.js';
import type { Placed } from './tree.js';

const LARGEST_SETTINGS = 64 * KiB;
const MOST_NAMES = 256;

/** Warns where an initramfs or a boot menu that is made in a chroot could leave the guest unbootable. */
export function warnOfBootFiles(guest: Guest, root: string, placed: readonly Placed[]): void {
  if (guest.realPaths.size === 0) return;
  const warnings = [
    initramfsWarning(guest, root, placed),
    grubWarning(root, placed),
    raidWarning(guest, root, placed),
  ];
  for (const warning of warnings) if (warning) guest.tell(warning);
}

/** The volumes of some mounts, and all that they lie on. */
function volumesUnder(guest: Guest, mounts: readonly Placed[]): VolumeInfo[] {
  const beneath = new Set(mounts.map(({ volume }) => volume));
  for (const { members } of beneath)
    for (const volume of guest.volumes) if (members.includes(volume.name)) beneath.add(volume);
  return [...beneath];
}

function raidWarning(guest: Guest, root: string, placed: readonly Placed[]): Advice | undefined {
  const boot = placed.filter(({ path }) => path === '/' || path === '/boot').slice(-1);
  if (!statInside(root, '/etc/grub.d') || !volumesUnder(guest, boot).some(isArray))
    return undefined;
  return advice(
    'GRUB cannot see here that /boot lies on a RAID array.',
    'Do not run grub-install here: the guest might no longer boot.',
  );
}

function initramfsWarning(
  guest: Guest,
  root: string,
  placed: readonly Placed[],
): Advice | undefined {
  const refrain = (program: string): string =>
    `Do not run ${program} here, nor install a kernel or other packages that run it: the guest might no longer boot.`;
  const early = placed.filter(({ path }) => path === '/' || path === '/usr');
  if (volumesUnder(guest, early).some(({ type }) => type === 'crypt'))
    return advice(
      'its programs cannot see that the system is encrypted, so an initramfs made here may not unlock it.',
      refrain('update-initramfs, dracut or mkinitcpio'),
    );
  const tailor = tailorOf(root);
  return tailor === undefined
    ? undefined
    : advice(
        `its ${tailor} picks drivers for the hardware that it sees, which here is the host's.`,
        refrain(tailor),
      );
}

/** The guest's program that makes an initramfs for the machine it runs on, rather than for any. */
function tailorOf(root: string): string | undefined {
  const tools = '/etc/initramfs-tools';
  if (settingsOf(root, `${tools}/initramfs.conf`, `${tools}/conf.d`).get('MODULES') === 'dep')
    return 'update-initramfs';
  const dracut = settingsOf(
    root,
    '/etc/dracut.conf',
    '/usr/lib/dracut/dracut.conf.d',
    '/etc/dracut.conf.d',
  );
  if (statInside(root, '/usr/bin/dracut') && dracut.get('hostonly') !== 'no') return 'dracut';
  const hooks = settingsOf(root, '/etc/mkinitcpio.conf', '/etc/mkinitcpio.conf.d').get('HOOKS');
  return hooks?.includes('autodetect') ? 'mkinitcpio' : undefined;
}

function grubWarning(root: string, placed: readonly Placed[]): Advice | undefined {
  if (!statInside(root, '/etc/grub.d')) return undefined;
  if (placed.some(({ path, device }) => !device && (path === '/' || path === '/boot')))
    return advice(
      'GRUB finds no device behind a FUSE mount, so update-grub fails here.',
      'Do not install or remove a kernel: the boot menu would not follow.',
    );
  // Only a logical volume has the same name here as in the running guest.
  if (placed[0]?.volume.type === 'lvm') return undefined;
  const settings = settingsOf(root, '/etc/default/grub', '/etc/default/grub.d');
  const key = ['GRUB_DISABLE_LINUX_UUID', 'GRUB_DISABLE_UUID'].find(
    (name) => settings.get(name) === 'true',
  );
  if (key)
    return advice(
      `the guest sets ${key}, and GRUB can find the root's other names only in the running guest.`,
      'Do not run update-grub here, nor install or remove a kernel: the guest might no longer boot.',
    );
  const kernel = kernelWithoutInitramfs(root);
  return kernel === undefined
    ? undefined
    : advice(
        `/boot/${kernel} has no initramfs, so GRUB would give it a root device that exists only here.`,
        'Make its initramfs before you run update-grub, or that kernel will not boot.',
      );
}

function kernelWithoutInitramfs(root: string): string | undefined {
  const names = namesIn(root, '/boot');
  return names.find((name) => {
    const version = /^vmlinu[xz]-([\w.+-]+)$/.exec(name)?.[1];
    return version && !names.some((other) => other.startsWith('initr') && other.includes(version));
  });
}

/** The plain assignments in a file of shell settings, and then in its folders. The last one counts. */
function settingsOf(root: string, file: string, ...folders: string[]): Map<string, string> {
  const more = folders.flatMap((folder) =>
    namesIn(root, folder)
      .filter((name) => /^[^.]*[^.~](\.cfg|\.conf)?$/.test(name))
      .map((name) => `${folder}/${name}`),
  );
  const settings = new Map<string, string>();
  for (const path of [file, ...more])
    for (const line of readInside(root, path, LARGEST_SETTINGS)?.toString().split('\n') ?? []) {
      const [, key, value = ''] = /^\s*(?:export\s+)?(\w+)=([^#]*)/.exec(line) ?? [];
      if (key) settings.set(key, value.replace(/["']/g, '').trim());
    }
  return settings;
}

function namesIn(root: string, folder: string): string[] {
  const names = withInside(root, folder, ({ route, stats }) =>
    stats.isDirectory() ? ifPresent(() => fs.readdirSync(route)) : undefined,
  );
  return names?.sort().slice(0, MOST_NAMES) ?? [];
}
