import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { add, advice, another, say, type Advice, type Sentence } from '../advice.js';
import { adviceOf, errnoOf, errorWith, fileError, ImgmountError } from '../errors.js';
import { isRoot } from '../host/fuse-mount.js';
import { bindMount } from '../host/mount-calls.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { isWritableType } from './drivers.js';
import { filesystemsOf, type Filesystem } from './filesystems.js';
import { harmlessOptions, type Entry } from './fstab.js';
import type { Guest } from './guest.js';
import { readInside, withInside } from './inside.js';
import { isOnReadOnlyMount, Mounter, type Mount, type Request } from './mounter.js';
import { planFor, rootEntryOf, type Step } from './plan.js';
import { chosenRoot, onlyRoot } from './root-choice.js';
import { findRoots, wayTo, type Place, type Root, type Survey } from './roots.js';
import { writeGuardFor, type WriteGuard } from './write-guard.js';

/** Where changes go: nowhere, as there are none; into the trial files; into the volumes. */
export type Access = 'read' | 'ephemeral' | 'write';

export interface TreeOptions {
  readonly folder: string;
  readonly access: Access;
  readonly root?: string;
  /** Anything but a Linux at the top of `folder` is an error. */
  readonly needsLinux?: boolean;
}

export interface Placed extends Omit<Mount, 'folder'> {
  /** Inside the tree. */
  readonly path: string;
  readonly volume: VolumeInfo;
}

const LARGEST_SETTINGS = 2 ** 16;

/** Mounts a guest's filesystems under one folder. After a failure, the caller unmounts what is there. */
export function mountTree(guest: Guest, options: TreeOptions): Placed[] {
  const mounter = new Mounter(guest);
  try {
    return new Tree(guest, mounter, options).build();
  } finally {
    mounter.close();
  }
}

const failure = (cause: Sentence): ImgmountError => errorWith('mount-failed', advice(cause));

class Tree {
  private readonly placed: Placed[] = [];
  private readonly told = new Set<string>();
  private readonly filesystems: readonly Filesystem[];
  private readonly survey: Survey;
  private readonly guard: WriteGuard;

  constructor(
    private readonly guest: Guest,
    private readonly mounter: Mounter,
    private readonly options: TreeOptions,
  ) {
    const filesystems = (this.filesystems = filesystemsOf(guest));
    if (filesystems.length === 0)
      throw fileError(
        'not-found',
        guest.image,
        'no filesystem was found in it.',
        say`${another('info')} shows what it holds, and ${another('fsck')} looks for a damaged one.`,
      );
    // An ordinary user cannot nest mounts, so the root matters only as what may be hibernated.
    const mustLook = isRoot() || options.access === 'write' || options.root !== undefined;
    this.survey = findRoots(mounter, mustLook ? filesystems : []);
    this.guard =
      options.access === 'write'
        ? writeGuardFor(guest, mounter, filesystems, this.survey.roots, [options.root ?? []].flat())
        : () => undefined;
  }

  build(): Placed[] {
    const top = this.top();
    if (this.options.needsLinux && !(top && 'system' in top && top.system === 'Linux'))
      this.refuseWithoutLinux();
    if (top) this.mountFromTop(top);
    else this.mountSideBySide();
    if (this.options.access === 'write') this.warnOfWrites();
    return this.placed;
  }

  private top(): Root | Place | undefined {
    const { guest, filesystems, survey, options } = this;
    if (options.root !== undefined)
      return chosenRoot(guest, this.mounter, filesystems, survey.roots, options.root);
    const [filesystem, second] = filesystems;
    return (
      (isRoot() ? onlyRoot(guest, survey.roots) : undefined) ??
      (filesystem && !second ? { filesystem } : undefined)
    );
  }

  private refuseWithoutLinux(): never {
    for (const problem of this.survey.failures.values()) this.tell(problem);
    throw fileError(
      'not-found',
      this.guest.image,
      'no root filesystem of a Linux was found in it.',
      say`${another('files')} shows its files.`,
    );
  }

  private mountFromTop(top: Root | Place): void {
    const root = 'system' in top ? top : undefined;
    const obstacle = this.guard(top.filesystem);
    if (obstacle)
      this.fail(
        'read-only',
        advice(
          say`${top.filesystem.name} cannot be written: ${obstacle.cause}`,
          ...obstacle.remedies,
        ),
      );
    const problem = this.attempt(() => this.mountPlace(top, '/', root && rootEntryOf(root)));
    if (problem) this.fail('mount-failed', problem);
    this.requireWritable();
    if (root && isRoot()) {
      for (const flaw of root.fstab.flaws) this.tell(advice(`/etc/fstab: ${flaw}`));
      for (const step of planFor(this.guest, this.filesystems, root)) this.follow(step);
    }
    const rest = this.filesystems.filter(
      ({ volumes: [first] }) => !this.placed.some(({ volume }) => volume === first),
    );
    if (rest.length === 0 || this.options.root !== undefined || this.options.needsLinux) return;
    const names = rest.map(({ name, type }) => `${name} (${type})`).join(', ');
    this.tell(
      advice(
        `not part of this tree: ${names}.`,
        say`To open one by itself, use ${add('root', rest[0]?.name)}.`,
      ),
    );
  }

  private mountSideBySide(): void {
    const problems = this.filesystems.flatMap((filesystem) => {
      const folder = join(this.options.folder, filesystem.name);
      fs.mkdirSync(folder);
      const problem = this.attempt(() => this.mountPlace({ filesystem }, `/${filesystem.name}`));
      if (problem) fs.rmdirSync(folder);
      return problem ?? [];
    });
    const last = this.placed.length === 0 ? problems.pop() : undefined;
    for (const problem of problems) this.tell(problem);
    if (last) this.fail('mount-failed', last);
    this.requireWritable();
  }

  private requireWritable(): void {
    if (this.options.access !== 'read' && !this.placed.some(({ writable }) => writable))
      this.fail('read-only', advice('it can only be read here.'));
  }

  private follow(step: Step): void {
    const problem = this.attempt(() => {
      if (step.kind === 'missing') throw failure(step.why);
      if (step.kind === 'mount') return this.mountPlace(step.place, step.target, step.entry);
      const done = withInside(this.options.folder, step.source, ({ route }) =>
        this.bind(route, step.target),
      );
      if (!done) throw failure(`the guest has no ${step.source}.`);
    });
    if (problem)
      this.tell(advice(say`${step.target} is not mounted: ${problem.cause}`, ...problem.remedies));
  }

  private mountPlace(place: Place, target: string, entry?: Entry): void {
    const { filesystem } = place;
    const { access, folder } = this.options;
    const obstacle = this.guard(filesystem);
    const writable = access !== 'read' && !obstacle && isWritableType(filesystem.type);
    const way = wayTo(place);
    const request: Request = {
      view: writable && access === 'write' ? 'real' : 'trial',
      writable,
      options: [...way.options, ...harmlessOptions(entry, filesystem.type, writable)],
    };
    let mount: Mount;
    let path: string | undefined = target;
    if (isRoot()) {
      // Checked first, as mounting a volume for writing already changes it.
      this.vetTarget(target);
      mount = this.mounter.stage(filesystem, request, true);
      path = withInside(mount.folder, way.path, ({ route }) => this.bind(route, target));
      if (path === undefined) throw failure(`${filesystem.name} has no subvolume ${way.path}.`);
    } else {
      this.mounter.unstage();
      mount = this.mounter.mount(filesystem, request, resolve(folder, `.${target}`));
    }
    const { driver, device } = mount;
    const isFrozen =
      mount.writable &&
      filesystem.type === 'btrfs' &&
      withInside(folder, path, ({ route }) => isOnReadOnlyMount(route));
    if (isFrozen) this.tell(advice(`${path} is a read-only subvolume.`));
    this.placed.push({
      path,
      volume: filesystem.volumes[0],
      writable: mount.writable && !isFrozen,
      driver,
      device,
    });
    const why =
      obstacle ?? (writable && !mount.writable && advice(`${driver} does not write it safely.`));
    if (why) this.tell(advice(say`${filesystem.name} is read-only: ${why.cause}`, ...why.remedies));
  }

  private vetTarget(target: string): void {
    const found = withInside(
      this.options.folder,
      target,
      ({ path, stats }) => stats.isDirectory() && path,
    );
    if (!found) throw failure('the guest has no such directory.');
    if (found === '/' && this.placed.length > 0) throw failure("it is a link to the guest's root.");
  }

  /** Returns where in the tree that is, once links are followed. */
  private bind(source: string, target: string): string | undefined {
    this.vetTarget(target);
    return withInside(this.options.folder, target, ({ route, path }) => {
      try {
        bindMount(source, route);
        return path;
      } catch (error) {
        throw failure(`the kernel refused to mount there (${errnoOf(error)}).`);
      }
    });
  }

  private warnOfWrites(): void {
    if (this.placed.some(({ driver, writable }) => writable && driver === 'fuse2fs'))
      this.tell(
        advice(
          'fuse2fs keeps no journal, so a crash can leave the filesystem damaged.',
          say`To keep the image as it is until you commit, add ${add('overlay')}.`,
        ),
      );
    const selinux = readInside(this.options.folder, '/etc/selinux/config', LARGEST_SETTINGS);
    if (/^SELINUX="?enforcing/m.test(selinux?.toString() ?? ''))
      this.tell(
        advice(
          'the guest enforces SELinux, and files that are made or replaced here get no label. That can prevent a login.',
          'After your changes, create the file /.autorelabel in the guest.',
        ),
      );
  }

  private attempt(work: () => void): Advice | undefined {
    try {
      return void work();
    } catch (error) {
      if (!(error instanceof ImgmountError)) throw error;
      return adviceOf(error);
    }
  }

  private tell(notice: Advice): void {
    const key = JSON.stringify(notice);
    if (!this.told.has(key)) this.guest.tell(notice);
    this.told.add(key);
  }

  private fail(code: ImgmountError['code'], { cause, remedies }: Advice): never {
    throw fileError(code, this.guest.image, cause, ...remedies);
  }
}
