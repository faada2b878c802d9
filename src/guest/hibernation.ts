import { posix } from 'node:path';
import { add, advice, say, type Advice } from '../advice.js';
import { ImgmountError } from '../errors.js';
import { isAtOrUnder } from '../host/paths.js';
import { saysHibernated, SWAP_HEAD_BYTES } from '../volumes/signatures/swap.js';
import { fileOf, type Filesystem } from './filesystems.js';
import type { Guest } from './guest.js';
import { readInside } from './inside.js';
import type { Mounter } from './mounter.js';
import { planFor } from './plan.js';
import { pathOf, runBriefly } from './programs.js';
import { inAnyCase, lookInto, type Place, type Root } from './roots.js';

// A hibernated system has its filesystems' state in its saved memory. When it resumes, it writes
// that over whatever was changed meanwhile.

const NTFS_PROBE = { name: 'ntfs-3g.probe', package: 'ntfs-3g' };
const PROBE_SAYS_HIBERNATED = 14;
const WINDOWS_TYPES = ['ntfs', 'vfat', 'exfat'];
const HIBERFILE_MAGIC = 'hibr';
const USE_EPHEMERAL = say`To try changes and throw them away, use ${add('ephemeral')}.`;

/** Returns a function that says why a filesystem must not be written, if hibernation forbids it. */
export function hibernationOf(
  guest: Guest,
  mounter: Mounter,
  filesystems: readonly Filesystem[],
  roots: readonly Root[],
): (filesystem: Filesystem) => Advice | undefined {
  const linux =
    guest.volumes.find(({ filesystem }) => filesystem === 'swsuspend')?.name ??
    roots.map((root) => hibernatedSwapFile(guest, mounter, filesystems, root)).find(Boolean);
  if (linux) {
    const reason = advice(
      `its Linux is hibernated (in ${linux}), and would damage a changed filesystem when it resumes.`,
      'Start the guest and shut it down. If it cannot resume, start it once with the kernel argument noresume.',
      USE_EPHEMERAL,
    );
    return () => reason;
  }
  const windows =
    roots.find((root) => root.system === 'Windows' && hasHiberfile(mounter, root))?.filesystem ??
    filesystems.find(
      (filesystem) => filesystem.type === 'ntfs' && isHeldByWindows(guest, filesystem),
    );
  const reason =
    windows &&
    advice(
      `its Windows is hibernated, or was not fully shut down (see ${windows.name}), and could damage a changed filesystem when it starts.`,
      'Start the guest, and shut it down with "shutdown /s /t 0", which avoids Fast Startup.',
      USE_EPHEMERAL,
    );
  return ({ type }) => (WINDOWS_TYPES.includes(type) ? reason : undefined);
}

function hibernatedSwapFile(
  guest: Guest,
  mounter: Mounter,
  filesystems: readonly Filesystem[],
  root: Root,
): string | undefined {
  const files = root.fstab.entries.filter(
    ({ type, source }) => type === 'swap' && /^\/(?!dev\/)/.test(source),
  );
  const plan = files.length > 0 ? planFor(guest, filesystems, root) : [];
  return files.find(({ source }) => {
    const holder = plan.findLast(
      (step) => step.kind === 'mount' && isAtOrUnder(source, step.target),
    );
    const [place, top] = holder?.kind === 'mount' ? [holder.place, holder.target] : [root, '/'];
    const head = headOf(mounter, place, () => posix.relative(top, source), SWAP_HEAD_BYTES);
    return head && saysHibernated(head);
  })?.source;
}

function hasHiberfile(mounter: Mounter, root: Root): boolean {
  const head = headOf(
    mounter,
    root,
    (top) => inAnyCase(top, 'hiberfil.sys'),
    HIBERFILE_MAGIC.length,
  );
  return head?.toString('latin1').toLowerCase() === HIBERFILE_MAGIC;
}

/** This also knows a data volume that Fast Startup has left, and needs no mount. */
function isHeldByWindows(guest: Guest, { volumes: [volume] }: Filesystem): boolean {
  if (!pathOf(NTFS_PROBE)) return false;
  return (
    runBriefly(NTFS_PROBE, ['-w', fileOf(guest, volume, 'trial')]).code === PROBE_SAYS_HIBERNATED
  );
}

function headOf(
  mounter: Mounter,
  place: Place,
  pathIn: (top: string) => string,
  length: number,
): Buffer | undefined {
  try {
    return lookInto(mounter, place, (top) => readInside(top, pathIn(top), length));
  } catch (error) {
    if (error instanceof ImgmountError) return undefined;
    throw error;
  }
}
