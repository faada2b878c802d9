import * as fs from 'node:fs';
import { isLinux } from './libc.js';
import { ifPresent, isAtOrUnder, readLink } from './paths.js';
import { O_PATH } from './pinned-path.js';

/**
 * Other processes, as `name (pid N)`, that have `path` or something under it open. Only links in
 * /proc are read: touching the file itself could hang on a stuck mount.
 */
export function processesHolding(path: string, coveredMountId?: string): string[] {
  const pids = ifPresent(() => fs.readdirSync('/proc')) ?? [];
  return pids
    .filter(
      (pid) => /^\d+$/.test(pid) && Number(pid) !== process.pid && holds(pid, path, coveredMountId),
    )
    .map((pid) => {
      const name = ifPresent(() => fs.readFileSync(`/proc/${pid}/comm`, 'utf8').trim());
      return `${name ?? 'a process'} (pid ${pid})`;
    });
}

/** The id of a process that was started with these arguments, one after the other. */
export function processWithArguments(...words: string[]): string | undefined {
  const wanted = `\0${words.join('\0')}\0`;
  return (ifPresent(() => fs.readdirSync('/proc')) ?? []).find(
    (pid) =>
      /^\d+$/.test(pid) &&
      ifPresent(() => fs.readFileSync(`/proc/${pid}/cmdline`, 'latin1'))?.includes(wanted),
  );
}

/** How often this process has a file open, other than through the pin that is opening it. */
export function descriptorsOf(path: string): number {
  const isPin = (name: string): boolean => {
    const details = ifPresent(() => fs.readFileSync(`/proc/self/fdinfo/${name}`, 'utf8')) ?? '';
    return (parseInt(/^flags:\s*(\d+)/m.exec(details)?.[1] ?? '0', 8) & O_PATH) !== 0;
  };
  const names = ifPresent(() => fs.readdirSync('/proc/self/fd')) ?? [];
  return names.filter(
    (name) => ifPresent(() => readLink(`/proc/self/fd/${name}`)) === path && !isPin(name),
  ).length;
}

function mountIdOf(path: string): string | undefined {
  const descriptor = fs.openSync(path, O_PATH);
  try {
    return /^mnt_id:\s*(\d+)/m.exec(
      fs.readFileSync(`/proc/self/fdinfo/${descriptor}`, 'utf8'),
    )?.[1];
  } finally {
    fs.closeSync(descriptor);
  }
}

function holds(pid: string, path: string, coveredMountId: string | undefined): boolean {
  const descriptors = ifPresent(() => fs.readdirSync(`/proc/${pid}/fd`)) ?? [];
  const links = ['cwd', 'root', 'exe', ...descriptors.map((name) => `fd/${name}`)];
  return links
    .map((link) => `/proc/${pid}/${link}`)
    .some((link) => {
      const target = ifPresent(() => readLink(link)) ?? '';
      // A shell that was in the folder before the mount is beneath it, and holds nothing.
      const isBeneath =
        coveredMountId && target === path && ifPresent(() => mountIdOf(link)) === coveredMountId;
      return isAtOrUnder(target, path) && !isBeneath;
    });
}

/** The state, the count of threads and the start time, as /proc has them. */
function statusOf(pid: number): (string | undefined)[] {
  const stat = ifPresent(() => fs.readFileSync(`/proc/${pid}/stat`, 'utf8'));
  // The fields after the name, of which proc(5) numbers the first 3.
  const fields = stat?.slice(stat.lastIndexOf(')') + 2).split(' ') ?? [];
  return [3, 20, 22].map((number) => fields[number - 3]);
}

/** When a process started, which tells it from a later one with its pid; undefined if it has ended. */
export function startTimeOf(pid: number): string | undefined {
  if (!isLinux) return ifPresent(() => process.kill(pid, 0) && '0');
  const [state, threads, startTime] = statusOf(pid);
  // A zombie's other threads may still hold its files.
  return state === 'Z' && Number(threads) <= 1 ? undefined : startTime;
}

/** Whether its main thread has ended, whatever its other threads do. */
export function isZombie(pid: number): boolean {
  return statusOf(pid)[0] === 'Z';
}
