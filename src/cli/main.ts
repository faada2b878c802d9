import { existsSync, readFileSync } from 'node:fs';
import debug from 'debug';
import { listMounts } from '../daemon/list.js';
import { failureOf } from '../daemon/messages.js';
import { ImgmountError, shellQuote } from '../errors.js';
import { COMMANDS, mount } from './commands/index.js';
import { commandHelp, programHelp, usageOf } from './help.js';
import type { Command } from './options.js';
import { complain, print, STDERR } from './output.js';
import { parse } from './parse.js';
import { closest } from '../suggest.js';

const EXIT = { failure: 1, interrupted: 130 };

/** Runs a command line, and returns its exit code. */
export async function main(words: string[]): Promise<number> {
  try {
    return (await dispatch(words)) ?? 0;
  } catch (error) {
    debug('imgmount:cli')('%O', error);
    const { code, message } = failureOf(error);
    complain(code === 'in-use' ? message + whereMounted(message) : message);
    if (code === 'interrupted') return EXIT.interrupted;
    return commandNamed(words[0])?.failureCode?.(words) ?? EXIT.failure;
  }
}

/** For a lock that one of our own daemons holds. */
function whereMounted(message: string): string {
  const holder = listMounts().find(({ pid }) => message.includes(`(pid ${pid})`));
  return holder
    ? ` That is a mount; to end it: imgmount unmount ${shellQuote(holder.mountpoint)}`
    : '';
}

function commandNamed(word: string | undefined): Command | undefined {
  return COMMANDS.find(({ names }) => names.includes(word ?? ''));
}

async function dispatch(words: string[]): Promise<number | void> {
  const [first, ...others] = words;
  if (first === undefined) {
    print(programHelp(COMMANDS), STDERR);
    return EXIT.failure;
  }
  if (['--help', '-h', 'help'].includes(first)) {
    const topic = commandNamed(others[0]);
    return void print(topic ? commandHelp(topic) : programHelp(COMMANDS));
  }
  if (['--version', '-V'].includes(first)) return void print(version());
  const named = commandNamed(first);
  if (!named) refuseMistypedCommand(first);
  const command = named ?? mount;
  const { argv, operands, rest, wantsHelp } = parse(command, named ? others : words);
  if (wantsHelp) return void print(commandHelp(command));
  const furtherHelp = await command.furtherHelp?.(argv, operands);
  if (furtherHelp) return void print(furtherHelp);
  const required = command.operands.filter((name) => !name.startsWith('['));
  if (operands.length < required.length || operands.length > command.operands.length) {
    const problem =
      operands.length < required.length
        ? `${required[operands.length]} is missing`
        : `"${operands[command.operands.length]}" is one word too many`;
    throw new ImgmountError('invalid-argument', `${problem}. Usage: ${usageOf(command)}`);
  }
  return command.run(argv, operands, rest);
}

function refuseMistypedCommand(word: string): void {
  if (!/^\w[\w-]*$/.test(word) || existsSync(word)) return;
  const meant = closest(
    word,
    COMMANDS.flatMap(({ names }) => names),
  );
  const wayOut = meant ? `Did you mean "imgmount ${meant}"?` : 'See "imgmount --help".';
  throw new ImgmountError(
    'invalid-argument',
    `${word}: there is no such command or file. ${wayOut}`,
  );
}

function version(): string {
  const manifest = readFileSync(new URL('../package.json', import.meta.url), 'utf8');
  return (JSON.parse(manifest) as { version: string }).version;
}
