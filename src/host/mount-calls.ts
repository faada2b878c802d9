import { nameToBytes } from '../file-names.js';
import { foreign, lastErrno, systemError } from './libc.js';

const mount = foreign<[Buffer, Buffer, string, number, string]>(
  'int mount(const void *, const void *, const char *, unsigned long, const char *)',
);
const umount2 = foreign<[Buffer, number]>('int umount2(const void *, int)');

export const MS = {
  readOnly: 1,
  noSuid: 2,
  noDevices: 4,
  noExec: 8,
  remount: 32,
  noAccessTimes: 1024,
  bind: 4096,
  recursive: 2 ** 14,
  private: 2 ** 18,
  slave: 2 ** 19,
};
export const UMOUNT = { force: 1, detach: 2, noFollow: 8 };
/** For whatever comes from an image. */
export const UNTRUSTED = MS.noSuid | MS.noDevices | MS.noAccessTimes;

const cString = (name: string): Buffer => nameToBytes(`${name}\0`);

/** mount(2). Throws an error whose `code` is the errno. */
export function mountCall(
  source: string,
  target: string,
  type: string,
  flags: number,
  options: readonly string[] = [],
): void {
  if (mount(cString(source), cString(target), type, flags, options.join(',')) !== 0)
    throw systemError('mount');
}

/** Shows `source` at `target` too, with the flags of its mount and without the mounts inside it. */
export function bindMount(source: string, target: string): void {
  mountCall(source, target, '', MS.bind);
}

/** Sets the flags or the propagation of the mount at `path`. */
export function changeMount(path: string, flags: number): void {
  mountCall('', path, '', flags);
}

/** umount2(2), which follows no link. Returns the errno of a failure. */
export function unmountCall(path: string, flags = 0): string | undefined {
  return umount2(cString(path), UMOUNT.noFollow | flags) === 0 ? undefined : lastErrno();
}
