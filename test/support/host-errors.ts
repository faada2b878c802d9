import { expect } from 'vitest';
import { filesUnder, readSparse, writeSparse } from './files.js';
import { EFFORT } from './random.js';
import { overriding } from './wrapped-io.js';

const FAULTS = {
  read: ['EIO'],
  write: ['EIO', 'ENOSPC', 'short'],
  truncate: ['ENOSPC'],
  zero: ['ENOSPC'],
  sync: ['EIO'],
};

/** Fails one host call. A short write is followed by ENOSPC, as on a filesystem that is full. */
export class Saboteur {
  calls = [];
  armed = true;
  /** The call that failed, once it has. */
  struck = undefined;

  constructor(target = -1, fault = undefined) {
    this.errno = fault === 'short' ? 'ENOSPC' : fault;
    this.wrapIo = (io) => {
      let full = false;
      const sabotaged =
        (call) =>
        (...args) => {
          const isTarget = this.armed && this.calls.push(call) - 1 === target;
          if (isTarget && fault === 'short') {
            const [buffer, start, length, offset] = args;
            const count = Math.floor((offset + length / 2) / 512) * 512 - offset;
            if ((full = count > 0)) return io.write(buffer, start, count, offset);
          }
          if (!isTarget && !full) return call === 'sync' ? undefined : io[call](...args);
          full = false;
          this.struck = call;
          throw Object.assign(new Error(`injected ${this.errno}`), { code: this.errno });
        };
      return overriding(
        io,
        Object.fromEntries(Object.keys(FAULTS).map((call) => [call, sabotaged(call)])),
      );
    };
  }

  /**
   * For a request that succeeded. It may have asked for less room after ENOSPC, or have done without
   * a read that was only made ahead. It must report any other failure.
   */
  expectNoneHidden() {
    if (this.struck && this.struck !== 'read')
      expect(this.errno, `a failed ${this.struck} was not reported`).toBe('ENOSPC');
  }
}

/**
 * Runs `scenario(saboteur)` once to count its host calls, and then on the folder's original files
 * once for each call. A write gets one of its three faults in turn, or all of them in a soak.
 */
export function forEachHostError(folder, scenario) {
  const original = filesUnder(folder).map((path) => [path, readSparse(path)]);
  const counter = new Saboteur();
  scenario(counter);
  expect(counter.calls, 'the host calls to fail').not.toEqual([]);
  for (const [index, call] of counter.calls.entries()) {
    const faults = FAULTS[call];
    for (const fault of EFFORT > 1 ? faults : [faults[index % faults.length]]) {
      for (const [path, content] of original) writeSparse(path, content);
      try {
        const saboteur = new Saboteur(index, fault);
        scenario(saboteur);
        expect(saboteur.struck, 'the call that failed').toBe(call);
      } catch (error) {
        error.message = `${error.message}\nwith ${fault} at host call ${index} (${call})`;
        throw error;
      }
    }
  }
  return counter.calls.length;
}
