import yargs from 'yargs';
import { ImgmountError } from '../errors.js';
import type { Command } from './options.js';
import { closest } from '../suggest.js';

export interface CommandLine {
  readonly argv: Parameters<Command['run']>[0];
  readonly operands: string[];
  readonly rest: string[];
  readonly wantsHelp: boolean;
}

/** `-10G` is a size, not three flags. No word of a command line can hold the NUL that marks it. */
const shielded = (word: string): string => (/^-\d/.test(word) ? `\0${word}` : word);
const unshielded = (word: string | number): string => String(word).replace(/^\0/, '');

const spell = (option: string): string => `${option.length === 1 ? '-' : '--'}${option}`;

/** What people bring along from mount(8) and qemu-img. */
const HABITS: Record<string, string> = {
  ro: 'read-only',
  o: 'read-only',
  f: 'format',
  O: 'to',
  b: 'backing',
  c: 'compress',
  U: 'force-share',
  rw: 'read-write',
  output: 'json',
  r: 'repair',
  l: 'snapshot',
};

export function parse(command: Command, words: readonly string[]): CommandLine {
  const [name] = command.names;
  const end = words.includes('--') ? words.indexOf('--') : words.length;
  const usageError = (problem: string): Error =>
    new ImgmountError('invalid-argument', `${problem} See "imgmount ${name} --help".`);
  const { _: positionals, ...argv } = yargs(words.slice(0, end).map(shielded))
    .locale('en')
    .help(false)
    .version(false)
    .parserConfiguration({
      'camel-case-expansion': false,
      'dot-notation': false,
      'boolean-negation': false,
      'parse-numbers': false,
      'parse-positional-numbers': false,
    })
    .options({ ...command.options, help: { type: 'boolean', alias: 'h' } })
    .fail((message) => {
      const option = /following: (.*)/.exec(message)?.[1] ?? '';
      const choices = command.options[option]?.choices;
      if (option)
        throw usageError(`${spell(option)} needs ${choices ? choices.join(' or ') : 'a value'}.`);
      throw usageError(`${message.replace(/\s+/g, ' ').replaceAll('\0', '')}.`);
    })
    .parseSync();

  const known = Object.entries(command.options).flatMap(([option, { alias }]) =>
    [option, alias ?? []].flat(),
  );
  if (command.rest && end === words.length && positionals.length > 1)
    throw usageError('put -- between the image and the command.');
  const unknown = Object.keys(argv).find((key) => ![...known, '$0', 'help', 'h'].includes(key));
  if (unknown !== undefined) {
    const word = Object.hasOwn(HABITS, unknown) ? String(HABITS[unknown]) : unknown;
    const meant = closest(
      word,
      known.filter((option) => option.length > 1),
    );
    const habit =
      command.habits && Object.hasOwn(command.habits, unknown) && command.habits[unknown];
    const hint = habit || (meant && `Did you mean --${meant}?`);
    throw usageError(`${name} has no option ${spell(unknown)}.${hint ? ` ${hint}` : ''}`);
  }
  const [operands, after] = [positionals.map(unshielded), words.slice(end + 1)];
  const wantsHelp = argv.help === true;
  return command.rest
    ? { argv, operands, rest: after, wantsHelp }
    : { argv, operands: [...operands, ...after], rest: [], wantsHelp };
}
