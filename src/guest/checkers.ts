import { E2FSCK, isExt, isFlagged, needsReplay, REPLAY_ONLY } from './ext.js';
import type { Outcome, Program } from './programs.js';

/** How each type of filesystem is checked and repaired. The file comes after the arguments. */
export interface Checker {
  readonly program: Program;
  /** Changes nothing. */
  readonly check: readonly string[];
  /** Asks nothing. Undefined where no repair is safe to run unattended. */
  readonly repair?: readonly string[];
  /** Further arguments of a repair, where the signature is lost. */
  readonly rescue?: readonly string[];
  /** What its output may not show, from before the check. */
  readonly remark?: (file: string) => string | undefined;
  /** Without it, a check that exits with 0 found nothing. */
  isClean?(outcome: Outcome, file: string): boolean;
  /** The arguments that replay the journal, if it needs that. */
  readonly replay?: (file: string) => readonly string[] | undefined;
  /** The exit code with which a repair refuses a log that only the kernel can replay. */
  readonly dirtyLogCode?: number;
  /** What its verdict leaves open. */
  readonly caveat?: string;
  /** The way out where it gives up. */
  readonly lastResort?: string;
  /** Words what it reports on descriptor 3. */
  progress?(line: string): string;
}

const EXT: Checker = {
  program: E2FSCK,
  check: ['-fn', '-C3'],
  repair: ['-fy', '-C3'],
  isClean: ({ code }, file) => code === 0 && !isFlagged(file) && !needsReplay(file),
  remark: (file) => (isFlagged(file) ? 'It was marked as needing a check.' : undefined),
  replay: (file) => (needsReplay(file) ? REPLAY_ONLY : undefined),
  progress(line) {
    const [pass, done = 0, total = 0] = line.split(' ').map(Number);
    return `pass ${pass} of 5, ${Math.floor((100 * done) / (total || 1))}%`;
  },
};

const CHECKERS: Record<string, Checker> = {
  xfs: {
    program: { name: 'xfs_repair', package: 'xfsprogs' },
    check: ['-f', '-n'],
    repair: ['-f'],
    dirtyLogCode: 2,
  },
  vfat: { program: { name: 'fsck.fat', package: 'dosfstools' }, check: ['-n'], repair: ['-a'] },
  exfat: {
    program: { name: 'fsck.exfat', package: 'exfatprogs' },
    check: ['-n'],
    repair: ['-y'],
    rescue: ['-b'],
  },
  ntfs: {
    program: { name: 'ntfsfix', package: 'ntfs-3g' },
    check: ['-n'],
    repair: [],
    isClean: ({ code, output }) => code === 0 && !/FAILED|\bBAD\b/.test(output),
    caveat: 'ntfsfix checks only the basic structures. For a full check, run chkdsk in Windows.',
  },
  f2fs: {
    program: { name: 'fsck.f2fs', package: 'f2fs-tools' },
    check: ['-f', '--dry-run', '--no-kernel-check'],
    repair: ['-f', '-y', '--no-kernel-check'],
    isClean: ({ code, output }) => code === 0 && !output.includes('[Fail]'),
  },
  btrfs: {
    program: { name: 'btrfs', package: 'btrfs-progs' },
    check: ['check', '--readonly'],
    lastResort:
      'imgmount does not repair btrfs, as its own authors advise against doing that unattended.',
  },
};

export function checkerFor(type: string): Checker | undefined {
  return isExt(type) ? EXT : CHECKERS[type];
}
