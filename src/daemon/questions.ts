import type { Duplex } from 'node:stream';
import type { Asker } from '../crypto/keychain.js';
import { ifPresent } from '../host/paths.js';
import { readFromStream, writeToStream } from '../host/streams.js';
import { errorOf, failureOf, type Failure } from './messages.js';

// The daemon has no terminal, and opens an image without ever yielding. So it asks its launcher
// for passphrases on a socket of its own, in lines of JSON, and blocks until the answer comes.

/** As `spawnDaemon` arranges it. */
const QUESTIONS_DESCRIPTOR = 4;
const NEWLINE = 0x0a;
const LONGEST_ANSWER = 2 ** 16;

type Question = { readonly ask: string } | { readonly show?: string };
interface Answer {
  readonly base64?: string;
  readonly failure?: Failure;
}

const lineOf = (message: Question | Answer): Buffer => Buffer.from(`${JSON.stringify(message)}\n`);

/** The daemon's side. A launcher that has gone gives no passphrase. */
export const launcherAsker: Asker = {
  ask(prompt) {
    const { base64, failure } =
      ifPresent(() => {
        writeToStream(QUESTIONS_DESCRIPTOR, lineOf({ ask: prompt }));
        return JSON.parse(
          readFromStream(QUESTIONS_DESCRIPTOR, LONGEST_ANSWER, NEWLINE).toString(),
        ) as Answer;
      }) ?? {};
    if (failure) throw errorOf(failure);
    return base64 === undefined ? undefined : Buffer.from(base64, 'base64');
  },
  show: (message) =>
    ifPresent(() => writeToStream(QUESTIONS_DESCRIPTOR, lineOf({ show: message }))),
};

/** The launcher's side. */
export function answerQuestions(socket: Duplex, asker: Asker | undefined): void {
  const answer = (prompt: string): Answer => {
    try {
      return { base64: asker?.ask(prompt)?.toString('base64') };
    } catch (error) {
      return { failure: failureOf(error) };
    }
  };
  let pending = '';
  socket.setEncoding('utf8').on('data', (text: string) => {
    const lines = (pending + text).split('\n');
    pending = lines.pop() ?? '';
    for (const question of lines.map((line) => JSON.parse(line) as Question)) {
      if ('ask' in question) socket.write(lineOf(answer(question.ask)));
      else asker?.show(question.show);
    }
  });
}
