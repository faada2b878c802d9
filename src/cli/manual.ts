import { COMMANDS } from './commands/index.js';
import { optionRows, PURPOSE } from './help.js';
import { usageOf, type Command } from './options.js';

/** Plain text as roff, which gives a meaning to backslashes and to a dot that starts a line. */
const roff = (text: string): string =>
  `\\&${text.replaceAll('\\', '\\e').replaceAll('-', '\\-').replaceAll("'", '\\(aq')}`;

const definitions = (rows: readonly (readonly [string, string])[]): string[] =>
  rows.flatMap(([term, meaning]) => ['.TP', `\\fB${roff(term)}\\fR`, roff(meaning)]);

const EXIT_CODES = [
  ['0', 'Success.'],
  ['1', 'Failure. One line on standard error names the file, the cause and the way out.'],
  ['2, 3', 'check found corruption (2), or only leaked space (3).'],
  [
    '1, 4, 8',
    'fsck repaired errors (1), found errors that are left (4), or could not check (8). These are added up.',
  ],
  ['130', 'The command was interrupted.'],
  ['other', 'exec and chroot exit with the code of their command.'],
] as const;

const VARIABLES = [
  ['TMPDIR', 'Where temporary overlays and unpacked archives are kept.'],
  ['https_proxy, http_proxy, no_proxy', 'The proxy for URLs.'],
  ['AWS_PROFILE, AWS_ENDPOINT_URL, ...', 'The credentials and the server for s3:// URLs.'],
  ['IMGMOUNT_NETWORK_TIMEOUT', 'For how many seconds a server may be silent. The default is 15.'],
  ['NO_COLOR', 'Turns colour off.'],
  ['DEBUG=imgmount:*', 'Prints a trace.'],
] as const;

function sectionFor(command: Command): string[] {
  return [
    `.SS ${command.names.join(', ')}`,
    `\\fB${roff(usageOf(command))}\\fR`,
    '.PP',
    roff(`${command.summary}.`),
    ...definitions(optionRows(command)),
    ...[
      '.PP',
      'Examples:',
      '.RS 2',
      ...command.examples.flatMap((one) => [roff(one), '.br']),
      '.RE',
    ],
  ];
}

/** The manual page, made of what the commands say of themselves. */
export function manualPage(version: string): string {
  const lines = [
    ...[`.TH IMGMOUNT 1 "" "imgmount ${version}"`, '.nh', '.ad l'],
    ...['.SH NAME', "imgmount \\- open a virtual machine's disk image"],
    ...['.SH SYNOPSIS', ...COMMANDS.flatMap((command) => [roff(usageOf(command)), '.br'])],
    ...['.SH DESCRIPTION', ...PURPOSE.map(roff)],
    ...['.SH COMMANDS', ...COMMANDS.flatMap(sectionFor)],
    ...['.SH EXIT STATUS', ...definitions(EXIT_CODES)],
    ...['.SH ENVIRONMENT', ...definitions(VARIABLES)],
    ...['.SH SEE ALSO', roff('The full manual is in the directory docs of the package.')],
  ];
  return `${lines.join('\n')}\n`;
}
