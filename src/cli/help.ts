import type { Options } from 'yargs';
import { formatNames } from '../formats/list.js';
import { usageOf, type Command } from './options.js';
import { STDOUT, styled } from './output.js';

/** What an option's value is called, where it is not a size. */
const VALUE_NAMES: Record<string, string> = {
  format: 'F',
  to: 'F',
  backing: 'FILE',
  overlay: 'FILE',
  'key-file': 'FILE',
  with: 'IMAGE',
  'allow-path': 'DIR',
  disk: 'NAME',
  root: 'VOLUME',
  snapshot: 'NAME',
  cache: 'MODE',
  transport: 'NAME',
  repair: 'LEVEL',
  o: 'OPTIONS',
};

export const PURPOSE = [
  "imgmount shows a VM's disk as the guest's files, or as one raw file.",
  `IMAGE is a disk image: ${formatNames().join(', ')}.`,
  'It may also be a .vmx, .vbox or .ovf, an archive, a compressed file, or a URL.',
];

const heading = (title: string): string => styled(STDOUT, 'bold', title);

function columns(rows: [string, string][]): string[] {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`);
}

function spelling(name: string, { alias, requiresArg }: Options): string {
  const names = [alias ?? [], name]
    .flat()
    .map((word) => (word.length === 1 ? `-${word}` : `--${word}`));
  return names.join(', ') + (requiresArg ? ` ${VALUE_NAMES[name] ?? 'N'}` : '');
}

export function optionRows({ options }: Command): [string, string][] {
  return Object.entries(options).map(([name, option]) => [
    spelling(name, option),
    (option.formats ? formatNames(option.formats).join(' ') : '') + (option.describe ?? ''),
  ]);
}

export function commandHelp(command: Command): string[] {
  const options = optionRows(command);
  return [
    `${heading('Usage:')} ${usageOf(command)}`,
    `${command.summary}.`,
    ...(options.length > 0 ? ['', heading('Options:'), ...columns(options)] : []),
    '',
    heading('Examples:'),
    ...command.examples.map((example) => `  ${example}`),
  ];
}

export function programHelp(commands: readonly Command[]): string[] {
  return [
    `${heading('Usage:')} imgmount IMAGE MOUNTPOINT [options], or imgmount COMMAND ...`,
    ...PURPOSE,
    '',
    ...columns(commands.map(({ names, summary }) => [names[0], summary])),
    '',
    heading('Examples:'),
    '  imgmount disk.vmdk /mnt/raw',
    '  imgmount files disk.vmdk /mnt/guest',
    '',
    'For the options of a command: imgmount COMMAND --help',
  ];
}
