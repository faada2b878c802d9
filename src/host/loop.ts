import * as fs from 'node:fs';
import { errnoOf, fileError, runAll } from '../errors.js';
import { padding, struct, u32 } from '../struct.js';
import { onHost } from './host-error.js';
import { foreign, lastErrno, systemError } from './libc.js';
import { ifPresent } from './paths.js';

const control = foreign<[number, number, number]>('int ioctl(int, unsigned long, long)');
const controlWith = foreign<[number, number, Buffer]>('int ioctl(int, unsigned long, void *)');

const LOOP_CONTROL = '/dev/loop-control';
const REQUEST = {
  setFile: 0x4c00,
  clearFile: 0x4c01,
  setStatus: 0x4c04,
  setBlockSize: 0x4c09,
  configure: 0x4c0a,
  getFree: 0x4c82,
};
const FLAG = { readOnly: 1, clearsItself: 4, direct: 16 };
const CONFIG = struct('le', {
  descriptor: u32,
  blockSize: u32,
  placeAndCipher: padding(52),
  flags: u32,
  rest: padding(240),
});
/** Another process may take the free device first. */
const MOST_TRIES = 100;

export interface LoopRequest {
  readonly writable: boolean;
  readonly sectorBytes: number;
}

/** A loop device that clears itself when neither this process nor a mount holds it any more. */
export class Loop {
  private constructor(
    readonly path: string,
    private readonly descriptor: number,
  ) {}

  static attach(file: string, { writable, sectorBytes }: LoopRequest): Loop {
    const mode = writable ? 'r+' : 'r';
    const backing = onHost(file, 'open it', () => fs.openSync(file, mode));
    // Direct I/O keeps several requests under way, where a plain loop device sends one.
    const flags = FLAG.clearsItself | FLAG.direct | (writable ? 0 : FLAG.readOnly);
    const config = CONFIG.encode({ descriptor: backing, blockSize: sectorBytes, flags });
    try {
      for (let tries = 1; ; tries++) {
        const path = freeDevice();
        const descriptor = fs.openSync(path, mode);
        const errno = configure(descriptor, config);
        if (!errno) return new Loop(path, descriptor);
        fs.closeSync(descriptor);
        if (errno !== 'EBUSY' || tries === MOST_TRIES) throw systemError('ioctl', errno);
      }
    } catch (error) {
      throw fileError(
        'mount-failed',
        LOOP_CONTROL,
        `no loop device can be set up (${errnoOf(error)}).`,
        'That needs root, the loop module, and in a container "docker run --privileged".',
      );
    } finally {
      fs.closeSync(backing);
    }
  }

  /** Writes out what the device has cached, and throws if that fails. */
  flush(): void {
    onHost(this.path, 'flush it', () => fs.fsyncSync(this.descriptor));
  }

  release(): void {
    fs.closeSync(this.descriptor);
  }
}

export function releaseAll(loops: Iterable<Loop>): void {
  runAll([...loops].map((loop) => () => loop.release()));
}

function freeDevice(): string {
  const descriptor = fs.openSync(LOOP_CONTROL, 'r+');
  try {
    const number = control(descriptor, REQUEST.getFree, 0);
    if (number < 0) throw systemError('ioctl');
    return `/dev/loop${number}`;
  } finally {
    fs.closeSync(descriptor);
  }
}

/** Returns the errno of a failure. */
function configure(device: number, config: Buffer): string | undefined {
  if (controlWith(device, REQUEST.configure, config) === 0) return undefined;
  const refusal = lastErrno();
  if (refusal !== 'EINVAL' && refusal !== 'ENOTTY') return refusal;
  // Before Linux 5.8 it takes three steps.
  const { descriptor, blockSize } = CONFIG.decode(config);
  if (control(device, REQUEST.setFile, descriptor) !== 0) return lastErrno();
  const status = config.subarray(CONFIG.offsets.placeAndCipher);
  if (
    controlWith(device, REQUEST.setStatus, status) === 0 &&
    control(device, REQUEST.setBlockSize, blockSize) === 0
  )
    return undefined;
  const errno = lastErrno();
  control(device, REQUEST.clearFile, 0);
  return errno;
}

/** The file behind a device such as `/dev/loop3`, without touching either. */
export function backingFileOf(device: string): string | undefined {
  const name = /^\/dev\/(loop\d+)$/.exec(device)?.[1];
  return name === undefined
    ? undefined
    : ifPresent(() =>
        fs.readFileSync(`/sys/block/${name}/loop/backing_file`, 'utf8').replace(/\n$/, ''),
      );
}
