import { posix } from 'node:path';
import { add, given, say } from '../advice.js';
import { adviceOf, fileError, ImgmountError } from '../errors.js';
import { volumeNamed } from '../volumes/report.js';
import type { Filesystem } from './filesystems.js';
import type { Guest } from './guest.js';
import type { Mounter } from './mounter.js';
import { rootAt, type Place, type Root } from './roots.js';

const MOST_NAMED = 20;

/** The one root among `roots`, if there is any. */
export function onlyRoot({ image }: Guest, roots: readonly Root[]): Root | undefined {
  const [root, another] = roots;
  if (!another) return root;
  const list = roots.slice(0, MOST_NAMED).map(({ name, system }) => `${name} (${system})`);
  throw fileError(
    'invalid-argument',
    image,
    `it holds ${roots.length} systems: ${list.join(', ')}.`,
    say`Choose one, as with ${add('root', root?.name)}.`,
  );
}

/** What `wanted` names: `VOLUME`, or `VOLUME:SUBVOLUME`. It need not hold a system. */
export function chosenRoot(
  guest: Guest,
  mounter: Mounter,
  filesystems: readonly Filesystem[],
  roots: readonly Root[],
  wanted: string,
): Root | Place {
  const [, name = '', path] = /^([^:]*)(?::(.*))?$/s.exec(wanted) ?? [];
  const volume = volumeNamed(guest.image, guest.volumes, name);
  const filesystem = filesystems.find(({ volumes }) => volumes.includes(volume));
  if (!filesystem || (path !== undefined && filesystem.type !== 'btrfs'))
    throw fileError(
      'invalid-argument',
      guest.image,
      say`${given('root', wanted)} names no ${filesystem ? 'btrfs' : 'filesystem'}.`,
      `It has: ${filesystems
        .slice(0, MOST_NAMED)
        .map((one) => `${one.name} (${one.type})`)
        .join(', ')}.`,
    );
  if (path === undefined)
    return (
      onlyRoot(
        guest,
        roots.filter((root) => root.filesystem === filesystem),
      ) ?? { filesystem }
    );
  const place = { filesystem, subvolume: posix.resolve('/', path) };
  try {
    return rootAt(mounter, place) ?? place;
  } catch (error) {
    if (!(error instanceof ImgmountError)) throw error;
    const { cause, remedies } = adviceOf(error);
    throw fileError(error.code, guest.image, cause, ...remedies);
  }
}
