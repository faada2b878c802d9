import { expect } from 'vitest';
import { filesUnder, readSparse, writeSparse } from './files.js';
import { forEachHostError } from './host-errors.js';
import { Recorder } from './power-loss.js';
import { Random } from './random.js';
import { withoutSync } from './wrapped-io.js';

/** The two failures that are reported in a notice, as the work can go on. */
const GOES_ON = /copy-on-read left data|could not be linked to its changed parent/;

/**
 * Interrupts a command that writes the files of `folder` in every way: by a power cut at each
 * point, and by an error at each host call. `command(options)` passes `options` on, and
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
    const notices = [];
    try {
      command({ wrapIo: saboteur.wrapIo, onNotice: (notice) => notices.push(notice) });
      if (!GOES_ON.test(notices.join('\n'))) saboteur.expectNoneHidden();
    } catch (error) {
      if (!saboteur.struck || error.name === 'AssertionError') throw error;
      expect(error).toMatchObject({ name: 'ImgmountError', errno: saboteur.errno });
    }
    verify({ wrapIo: withoutSync });
  });

  restore();
  command({ wrapIo: withoutSync });
}
