import * as fs from 'node:fs';
import { constants } from 'node:os';
import { bytes, padding, struct, u32 } from '../struct.js';
import { foreign, systemError } from './libc.js';
import { poll, POLLFD, POLLIN } from './poll.js';
import { writeToStream } from './streams.js';

const tcgetattr = foreign<[number, Buffer]>('int tcgetattr(int, void *)');
const tcsetattr = foreign<[number, number, Buffer]>('int tcsetattr(int, int, const void *)');

// As Linux lays it out.
const TERMIOS = struct('le', {
  modes: padding(12),
  local: u32,
  line: padding(1),
  characters: bytes(32),
  speeds: padding(11),
});
const LOCAL = { signals: 0x1, lines: 0x2, echo: 0x8 };
const EXTRA_END_OF_LINE = 11;
/** Drops what was typed ahead, which was shown. */
const AFTER_FLUSH = 2;
const CONTROL_C = 0x03;
const NEWLINE = 0x0a;
const LONGEST_LINE = 4096;
const LOOK_UP_MS = 200;

/** False after a signal, which `read` would sit out, or when another thread has heard one. */
function awaitLine(terminal: number, shouldStop: () => boolean): boolean {
  for (;;) {
    const request = POLLFD.encode({ descriptor: terminal, events: POLLIN });
    const ready = poll(request, 1, LOOK_UP_MS);
    if (ready !== 0 || shouldStop()) return ready > 0;
  }
}

/** Reads a line from the terminal without showing it. Ctrl-C ends the line, so that echo comes back. */
export function readHiddenLine(prompt: string, shouldStop: () => boolean): Buffer | 'interrupted' {
  const terminal = fs.openSync('/dev/tty', 'r+');
  const saved = Buffer.alloc(TERMIOS.bytes);
  try {
    if (tcgetattr(terminal, saved) !== 0) throw systemError('tcgetattr');
    const { local, characters } = TERMIOS.decode(saved);
    characters[EXTRA_END_OF_LINE] = CONTROL_C;
    const hidden = { local: (local | LOCAL.lines) & ~(LOCAL.echo | LOCAL.signals), characters };
    if (tcsetattr(terminal, AFTER_FLUSH, TERMIOS.patch(Buffer.from(saved), hidden)) !== 0)
      throw systemError('tcsetattr');
    try {
      writeToStream(terminal, Buffer.from(prompt));
      if (!awaitLine(terminal, shouldStop)) return 'interrupted';
      const buffer = Buffer.alloc(LONGEST_LINE);
      const line = buffer.subarray(0, fs.readSync(terminal, buffer));
      if (line.at(-1) === CONTROL_C) return 'interrupted';
      return line.at(-1) === NEWLINE ? line.subarray(0, -1) : line;
    } finally {
      tcsetattr(terminal, AFTER_FLUSH, saved);
      writeToStream(terminal, Buffer.of(NEWLINE));
    }
  } finally {
    fs.closeSync(terminal);
  }
}

const tcgetpgrp = foreign<[number]>('int tcgetpgrp(int)');
const tcsetpgrp = foreign<[number, number]>('int tcsetpgrp(int, int)');
const getpgrp = foreign<[]>('int getpgrp()');
const signal = foreign<[number, number]>('uintptr_t signal(int, uintptr_t)');
const IGNORE = 1;

/**
 * Returns a function that gives the terminal back to this process, if it has it now. A shell in
 * another PID namespace takes the terminal, and cannot name the group to return it to.
 */
export function rememberTerminal(descriptor: number): () => void {
  const group = getpgrp();
  if (tcgetpgrp(descriptor) !== group) return () => undefined;
  return () => {
    const before = signal(constants.signals.SIGTTOU, IGNORE);
    tcsetpgrp(descriptor, group);
    signal(constants.signals.SIGTTOU, before);
  };
}
