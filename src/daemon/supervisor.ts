import { basename, dirname } from 'node:path';
import type { Asker } from '../crypto/keychain.js';
import { fileError, messageOf } from '../errors.js';
import { unmountOnThread } from '../host/fuse-mount.js';
import { HeldFolder } from '../host/held-folder.js';
import { mountAt, mountsAbove } from '../host/mount-table.js';
import { absolutePath, ifPresent, realPathOf } from '../host/paths.js';
import { startTimeOf } from '../host/processes.js';
import { STOP_SIGNALS } from '../host/signals.js';
import { watcherShowing, watchLongWork } from '../long-work.js';
import { guestMountsOf, hasOwnMount } from './guest-mounts.js';
import { openLog } from './log.js';
import {
  errorOf,
  failureOf,
  type Failure,
  type Message,
  type Mounted,
  type MountJob,
} from './messages.js';
import { saveRecord, stateFolder, tidyUp, type Registered } from './registry.js';
import { runSession } from './session.js';

/**
 * Around a session: keeps the daemon's record, hears signals, and tidies up. Once the mount is
 * ready, a guest may be mounted over any path, so from then on this uses folders that it holds.
 */
export class Supervisor {
  private readonly log = openLog();
  private readonly cutOff = new AbortController();
  private readonly records = new HeldFolder(stateFolder());
  private aboveMountpoint: HeldFolder | undefined;
  private record: Registered | undefined;
  private stopWanted = false;
  private detached = false;
  private readonly onSignal = (): void => this.stop();

  constructor(private readonly asker: Asker) {}

  /** Resolves when the mount has ended and the image is closed. `tell` hears the start-up. */
  async run(job: MountJob, tell: (message: Message) => void): Promise<Failure | undefined> {
    this.hearSignals(true);
    this.watchOpening(job);
    const mountsAtStart = mountsAbove(dirname(job.mountpoint));
    this.aboveMountpoint = ifPresent(() => new HeldFolder(dirname(job.mountpoint)));
    const { ephemeral, overlay } = job.options;
    const files = {
      image: ifPresent(() => realPathOf(job.image)) ?? job.image,
      otherImages: job.options.with?.map((path) => ifPresent(() => realPathOf(path)) ?? path),
      overlay: ephemeral ? 'ephemeral' : overlay && absolutePath(overlay),
    };
    let failure: Failure | undefined;
    const hear = (message: Message): void => {
      if (message.kind === 'ready') failure = this.becomeReady(job, message.mounted, files);
      if (message.kind === 'closing') this.update({ closing: true });
      else if (message.kind === 'ended') failure ??= message.failure;
      else if (!failure) tell(message);
    };
    await runSession(job, hear, this.cutOff.signal, this.asker);
    if (failure && this.record && job.logPath)
      this.log(messageOf(errorOf(failure), job.options.face));
    // After a failure the record stays, so that `unmount` can report it.
    if (failure) this.update({ failure });
    this.aboveMountpoint?.release();
    this.aboveMountpoint = undefined;
    const isHidden = mountsAbove(dirname(job.mountpoint)) !== mountsAtStart;
    tidyUp({
      ...(isHidden ? {} : { ...job, guest: this.record?.guest ?? job.guest }),
      logPath: job.logPath && this.records.pathTo(basename(job.logPath)),
      recordPath: failure ? undefined : this.record?.recordPath,
    });
    return failure;
  }

  /** A busy mount is detached, and ends when it is let go. Asked again, it ends at once. */
  stop(mayCutOff = true): void {
    this.stopWanted = true;
    const { record } = this;
    if (!record || record.closing) return;
    if (this.detached) return mayCutOff ? this.cutOff.abort() : undefined;
    if (record.guest) return void this.detachGuest(record);
    if (mountAt(record.mountpoint)?.device !== record.device) return this.noteBusy();
    void this.unmount(record.mountpoint);
  }

  private hearSignals(wanted: boolean): void {
    for (const signal of STOP_SIGNALS) {
      if (!wanted) process.off(signal, this.onSignal);
      else if (!process.listeners(signal).includes(this.onSignal))
        process.on(signal, this.onSignal);
    }
  }

  /** Long work never yields, so meanwhile a signal simply ends the process. Nothing is written yet. */
  private watchOpening({ image, logPath }: MountJob): void {
    const launcher = logPath === undefined ? undefined : process.ppid;
    watchLongWork(
      watcherShowing((line) => {
        this.hearSignals(line === undefined);
        if (line && (launcher ?? process.ppid) !== process.ppid)
          throw fileError('interrupted', image, 'interrupted.');
        this.asker.show(line);
      }),
    );
  }

  private async unmount(mountpoint: string): Promise<void> {
    const route = this.aboveMountpoint?.pathTo(basename(mountpoint)) ?? mountpoint;
    if (await unmountOnThread(mountpoint, route, false)) return;
    await unmountOnThread(mountpoint, route, true);
    this.noteBusy();
  }

  /** The guest's filesystems write out what they hold as they go, and this process serves that. */
  private async detachGuest(record: Registered): Promise<void> {
    this.detached = true;
    const own = hasOwnMount(record) ? [record] : [];
    for (const { mountpoint } of [...guestMountsOf(record), ...own])
      await unmountOnThread(mountpoint, mountpoint, true);
  }

  private noteBusy(): void {
    if (this.detached || this.record?.closing) return;
    this.detached = true;
    this.log(
      `${this.record?.mountpoint} is still in use, so it ends when its last user lets go. ` +
        `Signal process ${process.pid} again to end it now; what those users have not written is then lost.`,
    );
  }

  private becomeReady(
    job: MountJob,
    mounted: Mounted,
    files: Pick<Registered, 'image' | 'otherImages' | 'overlay'>,
  ): Failure | undefined {
    const { mountpoint, path, size, readOnly, transport, chain } = mounted;
    const { madeFolder, logPath, guest } = job;
    watchLongWork(undefined);
    const record = {
      ...{ pid: process.pid, startedAt: startTimeOf(process.pid) ?? '' },
      ...{ mountpoint, device: mountAt(mountpoint)?.device ?? '', path, size, readOnly, transport },
      ...files,
      overlay: mounted.hasOverlay ? files.overlay : undefined,
      format: chain[mounted.hasOverlay ? 1 : 0]?.format ?? '',
      madeFolder,
      logPath,
      guest: guest && { ...guest, names: Object.keys(mounted.trialPaths) },
    };
    // So that the folder it was started in can be unmounted.
    process.chdir('/');
    let failure: Failure | undefined;
    try {
      this.record = saveRecord(record, this.records.path);
    } catch (error) {
      this.record = { ...record, recordPath: '' };
      failure = failureOf(error);
    }
    if (failure || this.stopWanted) this.stop();
    return failure;
  }

  private update(change: Partial<Registered>): void {
    if (!this.record) return;
    const record = (this.record = { ...this.record, ...change });
    ifPresent(() => saveRecord(record, this.records.path));
  }
}
