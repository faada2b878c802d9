import { existsSync, readFileSync, statSync } from 'node:fs';
import type { Remedy } from '../advice.js';
import { listMounts } from '../daemon/list.js';
import { errorOf, failureOf } from '../daemon/messages.js';
import { ImgmountError, messageOf, withRemedies } from '../errors.js';
import { traceOf } from '../trace.js';
import { hostPath, ifPresent, namesIn } from '../host/paths.js';
import { shellQuote } from '../printable.js';
import { closest } from '../suggest.js';
import { COMMANDS, mount } from './commands/index.js';
import { concealed, concealedWord, linksIn } from '../links.js';
import { watcherShowing, watchLongWork } from '../long-work.js';
import { terminalAsker } from './asker.js';
import { currentFace, speakFor } from './face.js';
import { usageOf, type Command } from './options.js';
import { complain, print, STDERR } from './output.js';
import { parse } from './parse.js';

const EXIT = { failure: 1, interrupted: 130 };

/** Runs a command line, and returns its exit code. */
export async function main(words: string[]): Promise<number> {
  try {
    return (await dispatch(words)) ?? 0;
  } catch (error) {
    traceOf('imgmount:cli')('%O', error);
    const failure = errorOf(failureOf(error));
    complain(messageOf(withRemedies(failure, whereMounted(failure)), currentFace()));
    if (failure.code === 'interrupted') return EXIT.interrupted;
    return commandMeant(words)?.failureCode?.(words) ?? EXIT.failure;
  }
}

/** For a lock that one of our own daemons holds. */
function whereMounted({ code, message }: ImgmountError): Remedy {
  const holder =
    code === 'in-use' && listMounts().find(({ pid }) => message.includes(`(pid ${pid})`));
  return holder && `That is a mount; to end it: imgmount unmount ${shellQuote(holder.mountpoint)}`;
}

function commandNamed(word: string | undefined): Command | undefined {
  return COMMANDS.find(({ names }) => names.includes(word ?? ''));
}

/** These were no commands in the first release, so a script may mount an image of such a name. */
const LATER_COMMANDS = ['files', 'fsck', 'chroot'];

function commandMeant(words: string[]): Command | undefined {
  const [first = ''] = words;
  if (!LATER_COMMANDS.includes(first) || !isImageLike(first)) return commandNamed(first);
  const [, mountpoint, further] = ifPresent(() => parse(mount, words).operands) ?? [];
  const isMount = mountpoint !== undefined && further === undefined && isVacant(mountpoint);
  return isMount ? undefined : commandNamed(first);
}

function isImageLike(path: string): boolean {
  return (
    existsSync(path) && (!statSync(path).isDirectory() || existsSync(`${path}/DiskDescriptor.xml`))
  );
}

/** Missing or empty, as a mount point is and an image is not. */
function isVacant(path: string): boolean {
  const stats = ifPresent(() => statSync(hostPath(path)));
  return (
    !stats ||
    (stats.isDirectory() ? namesIn(path).length === 0 : stats.isFile() && stats.size === 0)
  );
}

/** Loaded only when asked for, as it lists the formats, whose code a mount's launcher can spare. */
async function helpOn(command: Command | undefined): Promise<string[]> {
  const { commandHelp, programHelp } = await import('./help.js');
  return command ? commandHelp(command) : programHelp(COMMANDS);
}

async function dispatch(words: string[]): Promise<number | void> {
  const [first, ...others] = words;
  if (first === undefined) {
    print(await helpOn(undefined), STDERR);
    return EXIT.failure;
  }
  if (['--help', '-h', 'help'].includes(first)) {
    return void print(await helpOn(commandNamed(others[0])));
  }
  if (['--version', '-V'].includes(first)) return void print(version());
  const named = commandMeant(words);
  if (!named) refuseMistypedCommand(first);
  const command = named ?? mount;
  const { argv, operands, rest, wantsHelp } = withLinksConcealed(
    parse(command, named ? others : words),
  );
  watchLongWork(watcherShowing((line) => terminalAsker().show(line)));
  speakFor(command, argv);
  if (wantsHelp) return void print(await helpOn(command));
  const furtherHelp = await command.furtherHelp?.(argv, operands);
  if (furtherHelp) return void print(furtherHelp);
  const required = command.operands.filter((name) => !name.startsWith('['));
  const most = command.operands.at(-1)?.endsWith('...]') ? Infinity : command.operands.length;
  if (operands.length < required.length || operands.length > most) {
    const problem =
      operands.length < required.length
        ? `${required[operands.length]} is missing`
        : `"${operands[command.operands.length]}" is one argument too many`;
    throw new ImgmountError('invalid-argument', `${problem}. Usage: ${usageOf(command)}`);
  }
  return command.run(argv, operands, rest);
}

function withLinksConcealed(parsed: ReturnType<typeof parse>): ReturnType<typeof parse> {
  const conceal = (value: unknown): unknown =>
    Array.isArray(value)
      ? value.map(conceal)
      : typeof value === 'string'
        ? concealedWord(value)
        : value;
  const argv = Object.fromEntries(
    Object.entries(parsed.argv).map(([name, value]) => [name, conceal(value)]),
  );
  const operands = parsed.operands.map(concealed);
  // Other users can read a process's arguments.
  if (linksIn([argv, operands]).length > 0) process.title = 'imgmount';
  return { ...parsed, argv, operands };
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
