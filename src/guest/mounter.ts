import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { add, advice, another, given, say, type Remedy, type Sentence } from '../advice.js';
import { errnoOf, errorWith, ImgmountError, runAll } from '../errors.js';
import { isRoot, mayAllowOthers, unmountFuse } from '../host/fuse-mount.js';
import { Loop, releaseAll } from '../host/loop.js';
import { changeMount, mountCall, MS, UNTRUSTED } from '../host/mount-calls.js';
import { mountAt } from '../host/mount-table.js';
import { exists } from '../host/paths.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { changeUuid } from './btrfs.js';
import { driversFor, type FuseDriver, type KernelDriver } from './drivers.js';
import { clearErrorMark, E2FSCK, isExt, needsReplay, REPLAY_ONLY } from './ext.js';
import { fileOf, type Filesystem, type View } from './filesystems.js';
import type { Guest } from './guest.js';
import { missing, pathOf, runBriefly } from './programs.js';

export interface Request {
  readonly view: View;
  readonly writable: boolean;
  /** Harmless ones. */
  readonly options: readonly string[];
}

export interface Mount {
  readonly folder: string;
  /** False also where writing was asked for, and the driver cannot. */
  readonly writable: boolean;
  /** The kernel's name for it, or the program's. */
  readonly driver: string;
  readonly device?: string;
}

interface Staged extends Mount {
  readonly filesystem: Filesystem;
  readonly request: Request;
  isKept: boolean;
}

const UUID_BYTES = 16;
const LONGEST_COMPLAINT = 300;
const RUN_FSCK = say`If it is damaged, ${another('fsck')} shows what a repair would do.`;

function cannotMount(
  { name, type }: Filesystem,
  why: Sentence,
  ...remedies: Remedy[]
): ImgmountError {
  return errorWith(
    'mount-failed',
    advice(say`${name} (${type}) cannot be mounted: ${why}`, ...remedies),
  );
}

/** Mounts single filesystems of a guest, with the kernel's drivers or FUSE ones. */
export class Mounter {
  private readonly loops = new Map<string, Loop>();
  private readonly renamed = new Map<Filesystem, boolean>();
  private staged: Staged[] = [];

  constructor(private readonly guest: Guest) {}

  /**
   * Mounts in the private work folder, to be looked at or bound elsewhere. Two drivers must never
   * write one volume, so once a mount is `kept`, it also answers requests that differ.
   */
  stage(filesystem: Filesystem, request: Request, keep = false): Mount {
    const own = this.staged.filter((one) => one.filesystem === filesystem);
    const isAlike = ({ request: { view, writable } }: Staged): boolean =>
      view === request.view && writable === request.writable;
    // The kernel has one driver serve all subvolumes of a btrfs.
    const mayShare = (one: Staged): boolean => filesystem.type === 'btrfs' && isAlike(one);
    let mount =
      own.find((one) => isAlike(one) && String(one.request.options) === String(request.options)) ??
      own.find((one) => one.isKept && !mayShare(one));
    if (!mount) {
      this.unstage((one) => own.includes(one) && !mayShare(one));
      const folder = fs.mkdtempSync(join(this.guest.workFolder, 'stage-'));
      mount = { ...this.mount(filesystem, request, folder), filesystem, request, isKept: false };
      this.staged.push(mount);
      // Or what is mounted inside a bound copy would appear here too, and go with it.
      if (isRoot()) changeMount(folder, MS.private);
    }
    mount.isKept ||= keep;
    return mount;
  }

  /** Removes staged mounts. Copies that were bound elsewhere stay. */
  unstage(which: (staged: Staged) => boolean = () => true): void {
    const leaving = this.staged.filter(which);
    this.staged = this.staged.filter((one) => !leaving.includes(one));
    for (const { folder } of leaving) if (unmountFuse(folder)) unmountFuse(folder, true);
  }

  mount(filesystem: Filesystem, request: Request, folder: string): Mount {
    const { kernel, fuse } = driversFor(filesystem.type);
    if (!kernel && !fuse) throw cannotMount(filesystem, 'imgmount knows no driver for it.');
    if (filesystem.lacks)
      throw cannotMount(
        filesystem,
        `it lacks ${filesystem.lacks}.`,
        say`Add a missing disk with ${add('with')}.`,
      );
    const mayUseKernel = isRoot() && !this.guest.userspace;
    const outcome = kernel && mayUseKernel && this.byKernel(filesystem, kernel, request, folder);
    if (outcome && !(outcome instanceof ImgmountError)) return outcome;
    if (fuse && (isRoot() || !fuse.needsDevice))
      return this.byFuse(filesystem, fuse, request, folder);
    if (outcome) throw outcome;
    throw cannotMount(
      filesystem,
      `only ${fuse ? 'root' : "the kernel's driver"} can mount it.`,
      !isRoot() && 'Use sudo.',
      say`Leave ${given('userspace')} out, if you trust the image.`,
    );
  }

  /** Leaves only what mounts outside the work folder hold. */
  close(): void {
    runAll([() => this.unstage(), () => releaseAll(this.loops.values())]);
    this.loops.clear();
  }

  private deviceFor(volume: VolumeInfo, view: View): string {
    const file = fileOf(this.guest, volume, view);
    // Writable for a read-only mount too, so that its journal is replayed into the trial file.
    const loop =
      this.loops.get(file) ??
      Loop.attach(file, { writable: true, sectorBytes: volume['sector-size'] });
    this.loops.set(file, loop);
    return loop.path;
  }

  /** Returns, rather than throws, the error of a host that has no such driver or no loop devices. */
  private byKernel(
    filesystem: Filesystem,
    driver: KernelDriver,
    { view, writable, options }: Request,
    folder: string,
  ): Mount | ImgmountError {
    const { type, volumes, journal } = filesystem;
    if (type === 'btrfs') this.separateFromNamesakes(filesystem, view);
    let devices: string[];
    const needed = [...(driver.options ?? [])];
    try {
      devices = volumes.map((volume) => this.deviceFor(volume, view));
      if (journal) needed.push(`journal_path=${this.deviceFor(journal, view)}`);
    } catch (error) {
      if (error instanceof ImgmountError) return error;
      throw error;
    }
    const [device = '', ...others] = devices;
    needed.push(...others.map((other) => `device=${other}`));
    const flags = UNTRUSTED | (writable ? 0 : MS.readOnly);
    const attempt = (wanted: readonly string[]): string | undefined => {
      try {
        return void mountCall(device, folder, driver.name, flags, [...wanted, ...needed]);
      } catch (error) {
        return errnoOf(error);
      }
    };
    // This kernel may not know an option that the guest's does. Only a subvolume is essential.
    const essential = options.filter((option) => option.startsWith('subvol'));
    let errno = attempt(options);
    if (errno === 'EINVAL' && essential.length < options.length) errno = attempt(essential);
    if (!errno) return { folder, writable, driver: driver.name, device };
    if (errno === 'ENODEV')
      return cannotMount(filesystem, `this kernel has no ${driver.name} driver.`);
    throw cannotMount(filesystem, `the kernel refused it (${errno}); dmesg may say why.`, RUN_FSCK);
  }

  private separateFromNamesakes(filesystem: Filesystem, view: View): void {
    const { volumes } = filesystem;
    if (view === 'trial' && !this.renamed.has(filesystem)) {
      const uuid = randomBytes(UUID_BYTES);
      const done = volumes.map((volume) => changeUuid(fileOf(this.guest, volume, view), uuid));
      this.renamed.set(filesystem, !done.includes(false));
    }
    if (view === 'trial' && this.renamed.get(filesystem)) return;
    const isOurs = this.staged.some((one) => one.filesystem === filesystem);
    // From Linux 6.7, the kernel tells single devices apart by itself.
    const kernelCopes = volumes.length === 1 && exists('/sys/fs/btrfs/features/temp_fsid');
    if (isOurs || kernelCopes || !exists(`/sys/fs/btrfs/${volumes[0].uuid ?? 'none'}`)) return;
    throw cannotMount(
      filesystem,
      'a btrfs with the same UUID is mounted on this host, and the kernel would mix them up.',
      'Unmount the other one first.',
    );
  }

  private byFuse(
    filesystem: Filesystem,
    driver: FuseDriver,
    request: Request,
    folder: string,
  ): Mount {
    const { program, takes, needsDevice } = driver;
    if (!pathOf(program)) throw cannotMount(filesystem, missing(program));
    if (driver.isSetUid && !mayAllowOthers())
      throw cannotMount(
        filesystem,
        `without root, ${program.name} needs the line user_allow_other in /etc/fuse.conf.`,
        'Add it, or use sudo.',
      );
    const [volume] = filesystem.volumes;
    const file = fileOf(this.guest, volume, request.view);
    const writable = request.writable && driver.writes;
    if (!writable && request.view === 'real')
      return this.byFuse(filesystem, driver, { ...request, view: 'trial', writable }, folder);
    if (isExt(filesystem.type)) this.replayJournal(filesystem, request.view);
    const options = [
      ...[
        writable ? 'rw' : 'ro',
        'nosuid',
        'nodev',
        ...driver.options(file, writable && request.view === 'trial'),
      ],
      ...request.options.filter((option) => isRoot() && takes?.test(option)),
    ];
    const device = needsDevice ? this.deviceFor(volume, request.view) : undefined;
    const { output } = runBriefly(program, [device ?? file, folder, '-o', options.join(',')]);
    // Not all of them fail with an exit code.
    if (!mountAt(folder)) {
      const complaint = output.replaceAll(file, volume.name).replace(/\s+/g, ' ').trim();
      throw cannotMount(
        filesystem,
        `${program.name} said: "${complaint.slice(0, LONGEST_COMPLAINT)}".`,
        RUN_FSCK,
      );
    }
    // Some drivers turn to reading by themselves, and some do not pass the flags on.
    const isWritable = writable && !isOnReadOnlyMount(folder);
    if (isRoot())
      changeMount(folder, MS.remount | MS.bind | UNTRUSTED | (isWritable ? 0 : MS.readOnly));
    return { folder, writable: isWritable, driver: program.name, device };
  }

  /** fuse2fs keeps no journal, and does not replay one for a read-only mount. */
  private replayJournal(filesystem: Filesystem, view: View): void {
    const { volumes, journal } = filesystem;
    const file = fileOf(this.guest, volumes[0], view);
    if (needsReplay(file)) {
      if (!pathOf(E2FSCK))
        throw cannotMount(filesystem, `its journal needs replaying, and ${missing(E2FSCK)}`);
      const external = journal ? ['-j', fileOf(this.guest, journal, view)] : [];
      runBriefly(E2FSCK, [...REPLAY_ONLY, ...external, file]);
      if (needsReplay(file))
        throw cannotMount(filesystem, 'its journal cannot be replayed.', RUN_FSCK);
    }
    if (view === 'trial') clearErrorMark(file);
  }
}

export function isOnReadOnlyMount(folder: string): boolean {
  try {
    fs.accessSync(folder, fs.constants.W_OK);
    return false;
  } catch (error) {
    return errnoOf(error) === 'EROFS';
  }
}
