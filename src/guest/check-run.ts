import { advice, given, say, type Advice, type Sentence } from '../advice.js';
import { causeOf, fileError, ImgmountError } from '../errors.js';
import { isRoot } from '../host/fuse-mount.js';
import { ifPresent } from '../host/paths.js';
import type { Checker } from './checkers.js';
import { fileOf, type Filesystem, type View } from './filesystems.js';
import type { Guest } from './guest.js';
import { Mounter } from './mounter.js';
import { runWatched, type Outcome } from './programs.js';
import { verdict, type Status, type Verdict } from './verdict.js';

export interface Onlooker {
  readonly stop: AbortSignal;
  onProgress(line: string): void;
}

/** One repair can uncover the need for another. */
const MOST_REPAIRS = 3;

export class CannotCheck extends Error {
  constructor(readonly note: Advice) {
    super();
  }
}

/** Checks, repairs only if that finds something, and then checks again. So a clean volume is not written. */
export class CheckRun {
  output: string | undefined;
  private readonly file: string;
  private readonly notes: Sentence[] = [];

  constructor(
    private readonly guest: Guest,
    private readonly filesystem: Filesystem,
    private readonly checker: Checker,
    private readonly view: View,
    private readonly options: Onlooker,
  ) {
    this.file = fileOf(guest, filesystem.volumes[0], view);
  }

  async verdict(): Promise<Verdict> {
    const { replay, remark, rescue = [], dirtyLogCode, lastResort } = this.checker;
    const [volume] = this.filesystem.volumes;
    const repair = this.checker.repair?.concat(volume.filesystem ? [] : rescue);
    const replaying = ifPresent(() => replay?.(this.file));
    if (replaying) {
      await this.run('Replaying the journal of', replaying);
      this.noteReplay('journal');
    }
    const remarked = volume.dirty
      ? 'Windows will check it at its next start.'
      : volume.filesystem && ifPresent(() => remark?.(this.file));
    if (remarked) this.notes.push(remarked);
    if (await this.isClean()) return this.ending('clean');
    let repairs = 0;
    let said = '';
    for (let hasReplayed = false; repair && repairs < MOST_REPAIRS;) {
      const { code, output } = await this.run(
        this.view === 'real' ? 'Repairing' : 'Rehearsing the repair of',
        repair,
      );
      if (code === dirtyLogCode) {
        this.output = output;
        if (hasReplayed || !this.replayByMounting()) return this.ending('beyond-repair');
        hasReplayed = true;
      } else [repairs, said] = [repairs + 1, said || output];
      if (!(await this.isClean())) continue;
      this.output = said;
      return this.ending(
        repairs === 0 ? 'clean' : this.view === 'real' ? 'repaired' : 'repairable',
      );
    }
    if (lastResort) this.notes.push(lastResort);
    return this.ending('beyond-repair');
  }

  private ending(status: Status): Verdict {
    const [cause, ...more] = [...this.notes, ...(this.checker.caveat ? [this.checker.caveat] : [])];
    return verdict(
      this.filesystem.name,
      this.filesystem.type,
      status,
      cause === undefined ? undefined : advice(cause, ...more),
    );
  }

  private noteReplay(what: string): void {
    this.notes.push(
      `The guest did not unmount it, so its ${what} ${this.view === 'real' ? 'was' : 'would be'} replayed.`,
    );
  }

  private async isClean(): Promise<boolean> {
    const outcome = await this.run('Checking', this.checker.check);
    this.output = outcome.output;
    return this.checker.isClean
      ? (ifPresent(() => this.checker.isClean?.(outcome, this.file)) ?? false)
      : outcome.code === 0;
  }

  /** The other way past a dirty log is to zero it, which loses the newest changes. */
  private replayByMounting(): boolean {
    if (!isRoot() || this.guest.userspace)
      throw new CannotCheck(
        advice(
          'its log is dirty, and only the kernel can replay that.',
          !isRoot() && 'Use sudo.',
          say`Leave ${given('userspace')} out, if you trust the image.`,
        ),
      );
    const mounter = new Mounter(this.guest);
    try {
      mounter.stage(this.filesystem, { view: this.view, writable: false, options: [] });
      this.noteReplay('log');
      return true;
    } catch (error) {
      if (!(error instanceof ImgmountError)) throw error;
      this.notes.push(
        `Its log is dirty, and was not replayed: ${causeOf(error)}`,
        '"xfs_repair -L" would drop the log, and lose the newest changes.',
      );
      return false;
    } finally {
      mounter.close();
    }
  }

  private async run(doing: string, words: readonly string[]): Promise<Outcome> {
    const { guest, filesystem, checker, file, options } = this;
    const { name, type, journal } = filesystem;
    const external = journal ? ['-j', fileOf(guest, journal, this.view)] : [];
    const title = `${doing} ${name} (${type})`;
    // The log does not repeat itself, so for a real repair all of it counts.
    const loggedBefore = this.view === 'real' ? 0 : guest.logged().length;
    options.onProgress(title);
    const { code, output, wasInterrupted } = await runWatched(
      checker.program,
      [...words, ...external, file],
      {
        stop: options.stop,
        onLine(line, isProgress) {
          if (isProgress || !checker.progress)
            options.onProgress(`${title}: ${checker.progress?.(line) ?? line}`);
        },
      },
    );
    if (wasInterrupted) {
      const state =
        this.view === 'real'
          ? 'Run the command again to finish the repair.'
          : 'Nothing was changed.';
      throw fileError('interrupted', guest.image, `interrupted. ${state}`);
    }
    // A checker takes what it cannot read for lost, and would overwrite it.
    const [failed] = guest.logged().slice(loggedBefore);
    if (failed)
      throw new CannotCheck(advice(`the image failed while it was being checked: ${failed}`));
    if (code === undefined)
      throw new CannotCheck(advice(`${checker.program.name} was killed, or crashed.`));
    return { code, output: output.replaceAll(file, name) };
  }
}
