import { add, advice, another, given, mentionsIn, say } from '../advice.js';
import { fileError } from '../errors.js';
import { ifPresent } from '../host/paths.js';
import { MiB } from '../units.js';
import { volumeNamed } from '../volumes/report.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { CannotCheck, CheckRun, type Onlooker } from './check-run.js';
import { checkerFor } from './checkers.js';
import { filesystemOn, filesystemsOf, type Filesystem } from './filesystems.js';
import type { Guest } from './guest.js';
import { Mounter } from './mounter.js';
import { missing, pathOf } from './programs.js';
import { remainsOn } from './remains.js';
import { findRoots } from './roots.js';
import { verdict, type Verdict } from './verdict.js';
import { fragmentOf, writeGuardFor, type WriteGuard } from './write-guard.js';

export interface FsckOptions extends Onlooker {
  /** None means all. */
  readonly names: readonly string[];
  readonly repair: boolean;
}

/** Smaller volumes without a signature are for boot loaders. */
const LEAST_WORTH_NAMING = 4 * MiB;

export async function checkGuest(guest: Guest, options: FsckOptions): Promise<Verdict[]> {
  const filesystems = filesystemsOf(guest);
  const isNamed = options.names.length > 0;
  const volumes = isNamed
    ? options.names.map((name) => volumeNamed(guest.image, guest.volumes, name))
    : guest.volumes;
  const guard = options.repair ? guardFor(guest, filesystems, options.names) : undefined;
  const verdicts: Verdict[] = [];
  const seen = new Set<Filesystem | VolumeInfo>();
  for (const volume of volumes) {
    const known = filesystems.find((one) => one.volumes.includes(volume));
    if (seen.has(known ?? volume)) continue;
    seen.add(known ?? volume);
    const subject = known ?? unrecognised(guest, volume, isNamed);
    if (subject)
      verdicts.push('status' in subject ? subject : await check(guest, subject, guard, options));
  }
  if (
    verdicts.some(({ code, status }) => code > 0 || status !== 'not-checked') ||
    filesystems.length > 0
  )
    return verdicts;
  throw fileError(
    'not-found',
    guest.image,
    'no filesystem was found in it.',
    say`${another('info')} shows what it holds.`,
  );
}

/** A damaged filesystem is safer in a FUSE driver than in the kernel, so those are tried first. */
function guardFor(
  guest: Guest,
  filesystems: readonly Filesystem[],
  named: readonly string[],
): WriteGuard {
  const guards: WriteGuard[] = [];
  let unseen = filesystems;
  for (const userspace of new Set([true, guest.userspace])) {
    const mounter = new Mounter({ ...guest, userspace });
    try {
      const { roots, failures } = findRoots(mounter, unseen);
      guards.push(writeGuardFor(guest, mounter, filesystems, roots, named));
      unseen = [...failures.keys()];
    } finally {
      mounter.close();
    }
  }
  return (filesystem) => guards.map((guard) => guard(filesystem)).find(Boolean);
}

/** Undefined for what is not worth a word, such as swap. */
function unrecognised(
  guest: Guest,
  volume: VolumeInfo,
  isNamed: boolean,
): Filesystem | Verdict | undefined {
  const { name, filesystem: type, problem } = volume;
  const notChecked = (...note: Parameters<typeof advice>): Verdict =>
    verdict(name, type, 'not-checked', advice(...note));
  if (problem) return notChecked(problem);
  if (type === 'ambivalent') return notChecked('it has the signatures of several filesystems.');
  const file = guest.trialPaths.get(name);
  const former = type === undefined && file && ifPresent(() => remainsOn(file, volume));
  if (former) {
    // It could as well be what is left of an earlier use, so the user decides.
    if (isNamed) return filesystemOn(guest, volume, former);
    return notChecked(
      `it has no signature, but it has a backup superblock or other remains of ${former}.`,
      `If it should hold that filesystem, name ${name} after the image.`,
    );
  }
  if (isNamed)
    return notChecked(
      type ? `it holds ${type}, which is no filesystem.` : 'no filesystem was found on it.',
    );
  if (type === undefined && file && volume.size >= LEAST_WORTH_NAMING)
    return { ...notChecked('no filesystem was found on it.'), code: 0 };
  const isUnopened =
    /_member$|^bcache$/.test(type ?? '') &&
    !guest.volumes.some(({ members }) => members.includes(name));
  return isUnopened ? { ...notChecked('imgmount finds no volume on it.'), code: 0 } : undefined;
}

async function check(
  guest: Guest,
  filesystem: Filesystem,
  guard: WriteGuard | undefined,
  options: FsckOptions,
): Promise<Verdict> {
  const { name, type, lacks, volumes } = filesystem;
  const notChecked = (...note: Parameters<typeof advice>): Verdict =>
    verdict(name, type, 'not-checked', advice(...note));
  const checker = checkerFor(type);
  const fragment = fragmentOf(volumes[0]);
  if (fragment) return notChecked(fragment.cause, ...fragment.remedies);
  if (!checker) {
    const result = notChecked('imgmount knows no checker for it.');
    return options.names.length > 0 ? result : { ...result, code: 0 };
  }
  if (!pathOf(checker.program)) return notChecked(missing(checker.program));
  if (lacks) return notChecked(`it lacks ${lacks}.`, say`Add a missing disk with ${add('with')}.`);
  if (volumes.length > 1)
    return notChecked('it spans several volumes, which its checker would look for on the host.');
  const obstacle = guard?.(filesystem);
  if (obstacle)
    return notChecked(
      say`it cannot be written: ${obstacle.cause}`,
      // Its options are those for a mount.
      ...obstacle.remedies.filter((remedy) => mentionsIn(remedy).length === 0),
      say`To only check it, leave ${given('repair')} out.`,
    );
  const run = new CheckRun(guest, filesystem, checker, guard ? 'real' : 'trial', options);
  const result = await run.verdict().catch((error: unknown) => {
    if (!(error instanceof CannotCheck)) throw error;
    return verdict(name, type, 'not-checked', error.note);
  });
  return {
    ...result,
    checker: checker.program.name,
    output: result.status === 'clean' ? undefined : run.output,
  };
}
