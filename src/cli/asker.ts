import type { Asker } from '../crypto/keychain.js';
import { ImgmountError } from '../errors.js';
import { isLinux } from '../host/libc.js';
import { ifPresent } from '../host/paths.js';
import { isTerminal } from '../host/streams.js';
import { readHiddenLine } from '../host/terminal.js';
import { printable } from '../printable.js';
import { CLEAR_LINE, STDERR, write } from './output.js';

const STDIN = 0;

/** Shows progress on a terminal, and with `mayAsk` asks for passphrases there. */
export function terminalAsker(mayAsk = true, shouldStop = (): boolean => false): Asker {
  return {
    ask(prompt) {
      if (!mayAsk || !isLinux || !isTerminal(STDIN)) return undefined;
      const line = ifPresent(() => readHiddenLine(printable(prompt), shouldStop));
      if (line === 'interrupted') throw new ImgmountError('interrupted', 'interrupted.');
      return line;
    },
    show(message = '') {
      if (isTerminal(STDERR)) write(STDERR, CLEAR_LINE + printable(message));
    },
  };
}
