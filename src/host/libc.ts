import { createRequire } from 'node:module';
import type Koffi from 'koffi';
import { errnoName } from '../errors.js';
import { big64, struct, u64 } from '../struct.js';

export const IOVEC = struct('le', { base: big64, length: u64 });

export const isLinux = process.platform === 'linux';

let loaded: { koffi: typeof Koffi; libc: ReturnType<typeof Koffi.load> } | undefined;

/** koffi's own loader takes seven times as long as its addon, and adds nothing that is used here. */
function requireKoffi(): typeof Koffi {
  const require = createRequire(import.meta.url);
  const { platform, arch } = process;
  try {
    return require(
      `@koromix/koffi-${platform}-${arch}/${platform}_${arch}/koffi.node`,
    ) as typeof Koffi;
  } catch {
    return require('koffi') as typeof Koffi;
  }
}

function load(): NonNullable<typeof loaded> {
  if (!loaded) {
    const koffi = requireKoffi();
    loaded = { koffi, libc: koffi.load(null) };
  }
  return loaded;
}

/** A function of this process (libc, or what Node exports), bound at its first call. */
export function foreign<Arguments extends unknown[]>(
  prototype: string,
): (...values: Arguments) => number {
  let bound: ((...values: Arguments) => number) | undefined;
  return (...values) => {
    bound ??= load().libc.func(prototype) as (...values: Arguments) => number;
    return bound(...values);
  };
}

/** Like `foreign`, for a call that may wait for the main thread: it is made on another. */
export function foreignOnThread<Arguments extends unknown[]>(
  prototype: string,
): (...values: Arguments) => Promise<number> {
  return (...values) =>
    new Promise((resolve, reject) => {
      load()
        .libc.func(prototype)
        .async(...values, (error: Error | null, result: number) =>
          error ? reject(error) : resolve(result),
        );
    });
}

/** Binds functions of a library (null: of this process). Undefined if it or they are missing. */
export function optionalLibrary<Bound>(
  name: string | null,
  bind: (
    func: <Arguments extends unknown[]>(prototype: string) => (...values: Arguments) => number,
  ) => Bound,
): Bound | undefined {
  try {
    const library = load().koffi.load(name);
    return bind((prototype) => library.func(prototype) as () => number);
  } catch {
    return undefined;
  }
}

/** The address of a buffer's first byte. The caller keeps the buffer alive while it is in use. */
export function addressOf(buffer: Uint8Array): bigint {
  return load().koffi.address(buffer);
}

/** The errno of the foreign call just made. */
export function lastErrno(): string {
  return errnoName(load().koffi.errno());
}

/** An error shaped like those of `node:fs`. */
export function systemError(call: string, errno: string = lastErrno()): Error {
  return Object.assign(new Error(`${call} failed with ${errno}`), { code: errno });
}
