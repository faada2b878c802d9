import { expect } from 'vitest';
import { filesUnder, readSparse, writeSparse } from './files.js';
import { forEachHostError } from './host-errors.js';
import { Recorder } from './power-loss.js';
import { Random } from './random.js';
import { withoutSync } from './wrapped-io.js';

/**
 * Interrupts a command that writes the files of `folder` in every way: by a power cut at each
 * point, and by an error at each host call. `command(options)` passes `options.wrapIo` on, and
 * `verify(options)` judges what is left; it may write, if it passes `options` on too. At the end
 * the command has run once, undisturbed.
 */
export function interruptEverywhere(folder, command, verify) {
  const original = filesUnder(folder).map((path) => [path, readSparse(path)]);
  const restore = () => original.forEach(([path, content]) => writeSparse(path, content));

  const recorder = new Recorder(folder);
  command({ wrapIo: recorder.wrapIo });
  expect(recorder.log.length, 'the command wrote nothing').toBeGreaterThan(0);
  recorder.forEachCrash(new Random('interruptions'), () =>
    verify({ wrapIo: recorder.alsoRestore }),
  );

  restore();
  forEachHostError(folder, (saboteur) => {
    try {
      command({ wrapIo: saboteur.wrapIo });
      saboteur.expectNoneHidden();
    } catch (error) {
      if (!saboteur.struck || error.name === 'AssertionError') throw error;
      expect(error).toMatchObject({ name: 'ImgmountError', errno: saboteur.errno });
    }
    verify({ wrapIo: withoutSync });
  });

  restore();
  command({ wrapIo: withoutSync });
}
