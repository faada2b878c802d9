import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { bindMount, changeMount, mountCall, MS, UMOUNT, unmountCall } from '../host/mount-calls.js';
import { mountTable } from '../host/mount-table.js';
import { enterNewMountNamespace } from '../host/namespaces.js';
import { exists, ifPresent, isAtOrUnder } from '../host/paths.js';
import { withInside } from './inside.js';

/** What programs expect around them, mounted over the guest's directories without changing any file. */

export interface Device {
  /** On the host. */
  readonly path: string;
  /** Its node and the links to that, relative to the guest's /dev. */
  readonly name: string;
  readonly links: readonly string[];
}

export interface Surroundings {
  readonly root: string;
  /** The loop devices of the guest's filesystems. */
  readonly devices: readonly Device[];
}

/** The host's disks are left out, so that no boot loader's script finds them by mistake. */
const HOST_DEVICES = ['null', 'zero', 'full', 'random', 'urandom', 'tty'];
const LINKS = {
  ptmx: 'pts/ptmx',
  fd: '/proc/self/fd',
  stdin: 'fd/0',
  stdout: 'fd/1',
  stderr: 'fd/2',
};
const INERT = MS.noSuid | MS.noDevices | MS.noExec;

/** Call in the first process of a PID namespace. Returns notices of what could not be had. */
export function surround({ root, devices }: Surroundings): string[] {
  const resolver = ifPresent(() => fs.readFileSync('/etc/resolv.conf'));
  enterNewMountNamespace();
  changeMount('/', MS.slave | MS.recursive);
  const notices: string[] = [];
  const mountOn = (path: string, type: string, flags: number, ...options: string[]): boolean => {
    const isDone = withInside(root, path, ({ route, stats, path: found }) => {
      if (!stats.isDirectory() || found === '/') return false;
      mountCall(type, route, type, flags, options);
      return true;
    });
    if (!isDone && path !== '/run')
      notices.push(`the guest has no directory ${path}, so nothing is mounted there.`);
    return isDone ?? false;
  };
  mountOn('/proc', 'proc', INERT);
  mountOn('/sys', 'sysfs', INERT | MS.readOnly);
  if (mountOn('/run', 'tmpfs', MS.noSuid | MS.noDevices, 'mode=755'))
    withInside(root, '/run', ({ route }) => makeShared(join(route, 'lock')));
  if (mountOn('/dev', 'tmpfs', MS.noSuid, 'mode=755')) {
    withInside(root, '/dev', ({ route }) => {
      fillDevices(route, devices);
      if (resolver && !lendResolver(root, join(route, '.resolv.conf'), resolver))
        notices.push('the guest has no /etc/resolv.conf, so host names do not resolve in it.');
    });
  }
  dropOtherImages(root);
  return notices;
}

/** In two steps, as the umask would cut the mode. */
function makeShared(folder: string): void {
  fs.mkdirSync(folder);
  fs.chmodSync(folder, 0o1777);
}

function fillDevices(folder: string, devices: readonly Device[]): void {
  const placeFor = (name: string): string => {
    fs.mkdirSync(dirname(join(folder, name)), { recursive: true });
    return join(folder, name);
  };
  const common = HOST_DEVICES.map((name) => [name, `/dev/${name}`] as const);
  const own = devices.map(({ name, path }) => [name, path] as const);
  for (const [name, path] of new Map([...common, ...own])) {
    if (!exists(path)) continue;
    const node = placeFor(name);
    fs.writeFileSync(node, '');
    bindMount(path, node);
  }
  makeShared(join(folder, 'shm'));
  fs.mkdirSync(join(folder, 'pts'));
  if (exists('/dev/pts')) bindMount('/dev/pts', join(folder, 'pts'));
  const links = devices.flatMap(({ name, links: names }) =>
    names.map((link) => [link, `/dev/${name}`] as const),
  );
  for (const [name, target] of new Map([...links, ...Object.entries(LINKS)]))
    fs.symlinkSync(target, placeFor(name));
}

/** A copy of the host's settings covers the guest's file, or the link that stands there. */
function lendResolver(root: string, copy: string, content: Buffer): boolean {
  fs.writeFileSync(copy, content, { mode: 0o644 });
  const cover = withInside(
    root,
    '/etc/resolv.conf',
    ({ route, stats }) => !stats.isDirectory() && (bindMount(copy, route), true),
    false,
  );
  fs.unlinkSync(copy);
  return cover ?? false;
}

/** A new namespace has a copy of every mount, and these would keep other images from being closed. */
function dropOtherImages(root: string): void {
  const foreign = mountTable().filter(
    ({ mountpoint, type, source }) =>
      (type.startsWith('fuse') || source.startsWith('/dev/loop')) &&
      !isAtOrUnder(mountpoint, root) &&
      !isAtOrUnder(root, mountpoint),
  );
  for (const { mountpoint } of foreign) unmountCall(mountpoint, UMOUNT.detach);
}
