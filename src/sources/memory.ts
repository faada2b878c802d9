import { HostFile } from '../host/host-file.js';
import { systemError } from '../host/libc.js';

/** Some bytes as a file that can only be read. */
export function fileOfBytes(path: string, bytes: Buffer): HostFile {
  const refuse = (): never => {
    throw systemError('write', 'EROFS');
  };
  const nothing = (): undefined => undefined;
  return new HostFile(
    path,
    {
      read: (buffer, start, length, offset) =>
        offset < bytes.length ? bytes.copy(buffer, start, offset, offset + length) : 0,
      size: () => bytes.length,
      descriptor: () => -1,
      ...{ write: refuse, truncate: refuse, zero: refuse },
      ...{ sync: nothing, seek: nothing, close: nothing },
    },
    { writable: false, regular: true },
  );
}
