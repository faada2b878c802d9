import { add, say } from '../advice.js';
import type { Asker } from '../crypto/keychain.js';
import { fileError } from '../errors.js';
import { mountAt } from '../host/mount-table.js';
import { linksIn } from '../links.js';
import {
  errorOf,
  type Message,
  type Mounted,
  type MountJob,
  type MountOptions,
  type Notify,
} from './messages.js';
import { isOurs, prepareMountpoint, resolveMountpoint } from './mountpoint.js';
import { answerQuestions } from './questions.js';
import { tidyUp } from './registry.js';
import { dismiss, letGo, spawnDaemon, type Daemon } from './spawn.js';
import { clearIfDead, guestAt } from './unmount-guest.js';
import { awaitLeavers, clearDeadMount, isAbandoned } from './unmount.js';

/** Clears the way for a mount: a dead one is removed, and a missing mount point is made. */
export async function prepareJob(
  image: string,
  given: string,
  options: MountOptions,
  notify: Notify,
): Promise<MountJob> {
  const mountpoint = resolveMountpoint(given);
  const existing = mountAt(mountpoint);
  if (existing && isOurs(existing) && isAbandoned(existing)) await clearDeadMount(existing, notify);
  await clearIfDead(guestAt(mountpoint), notify);
  await awaitLeavers([image, ...(options.with ?? [])], mountpoint);
  return {
    image,
    mountpoint,
    options,
    ...prepareMountpoint(
      mountpoint,
      (['volumes', 'partitions', 'with'] as const).find(
        (name) => [options[name] || []].flat().length > 0,
      ),
    ),
  };
}

/** Resolves when the raw file is usable. After a failure nothing is left, the daemon included. */
export async function assign(daemon: Daemon, job: MountJob, notify: Notify): Promise<Mounted> {
  const { child, logPath, exited } = daemon;
  const outcome = new Promise<Message>((resolve) => {
    child.on('message', (message: Message) =>
      message.kind === 'notice' ? notify(message.message) : resolve(message),
    );
  });
  child.send({ ...job, logPath, links: linksIn(job) }, () => undefined);
  const message = await Promise.race([outcome, exited]);
  if (message?.kind === 'ready') {
    if (!job.tethered) child.disconnect();
    letGo(daemon);
    return message.mounted;
  }
  await exited;
  tidyUp({ ...job, logPath });
  if (message?.kind === 'ended' && message.failure) throw errorOf(message.failure);
  throw fileError(
    'mount-failed',
    job.image,
    `the daemon ended while it was starting. See ${logPath}.`,
    say`To watch it start, use ${add('foreground')}.`,
  );
}

export interface Launch {
  readonly notify: Notify;
  readonly tethered?: boolean;
  readonly asker?: Asker;
  /** One that was started ahead. */
  readonly daemon?: Daemon;
}

export async function mountInBackground(
  image: string,
  mountpoint: string,
  options: MountOptions,
  { notify, tethered, asker, daemon = spawnDaemon() }: Launch,
): Promise<Mounted & { logPath: string }> {
  const job = await prepareJob(image, mountpoint, options, notify).catch((error: unknown) => {
    dismiss(daemon);
    throw error;
  });
  answerQuestions(daemon.questions, asker);
  return { ...(await assign(daemon, { ...job, tethered }, notify)), logPath: daemon.logPath };
}
