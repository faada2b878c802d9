import { printable, shellQuote } from '../../printable.js';
import type { CheckReport } from '../../tools/check.js';
import { formatSize } from '../../units.js';
import {
  choice,
  command,
  imageOptionsOf,
  JSON_OPTION,
  MACHINE_STATE_OPTION,
  READ_OPTIONS,
} from '../options.js';
import { print, printJson } from '../output.js';
import { runTool } from '../run-tool.js';

const EXIT = { clean: 0, corrupt: 2, leaks: 3 };
const MOST_LINES = 20;

export const check = command({
  names: ['check'],
  operands: ['IMAGE'],
  summary: 'Check the image, not its guest: exit 0 clean, 2 corrupt, 3 leaks',
  options: {
    repair: choice('Repair "leaks" only, or "all" that can be', ['leaks', 'all']),
    ...JSON_OPTION,
    ...READ_OPTIONS,
    ...MACHINE_STATE_OPTION,
  },
  examples: ['imgmount check disk.qcow2', 'imgmount check disk.qcow2 --repair all'],

  async run(argv, [image = '']) {
    const report = await runTool('Checking', 'checkImage', image, {
      ...imageOptionsOf(argv),
      repair: argv.repair,
    });
    if (argv.json) printJson(asJson(report));
    else print(asText(report, argv.repair).map(printable));
    return report.corruptions > 0 ? EXIT.corrupt : report.leaks > 0 ? EXIT.leaks : EXIT.clean;
  },
});

function asJson(report: CheckReport): object {
  return {
    filename: report.path,
    format: report.format,
    'check-errors': 0,
    corruptions: report.corruptions,
    leaks: report.leaks,
    'corruptions-fixed': report.corruptionsFixed,
    'leaks-fixed': report.leaksFixed,
    ...report.figures,
    findings: report.findings,
    damaged: report.damaged,
    hashes: report.hashes,
    unacquired: report.unacquired,
  };
}

const counted = (count: number, noun: string): string =>
  `${count} ${noun}${count === 1 ? '' : 's'}`;
const tally = (errors: number, leaks: number): string =>
  `${counted(errors, 'error')} and ${counted(leaks, 'leaked cluster')}`;

function firstOf(lines: string[]): string[] {
  return lines.length > MOST_LINES
    ? [...lines.slice(0, MOST_LINES), '... (--json lists more)']
    : lines;
}

function hashLines({ hashes, corruptions }: CheckReport): string[] {
  if (hashes?.length === 0 && corruptions === 0)
    return ['It stores no hash of its disk, so only its checksums were verified.'];
  return (hashes ?? []).map(({ algorithm, stored, computed }) => {
    if (computed === undefined)
      return `${algorithm}: ${stored} is stored, but cannot be verified because of the damage`;
    return `${algorithm}: ${computed} ${computed === stored ? 'matches' : 'differs from'} the stored hash`;
  });
}

function asText(report: CheckReport, repair: string | undefined): string[] {
  const { path, corruptions, leaks, corruptionsFixed, leaksFixed } = report;
  const findings = report.findings.toSorted((a, b) => a.kind.localeCompare(b.kind));
  const lines = [
    ...firstOf(
      findings.map(({ kind, message }) => `${kind === 'leak' ? 'leak' : 'error'}: ${message}`),
    ),
    ...firstOf(
      report.damaged.map(({ offset, length, partitions }) => {
        const where = partitions.length > 0 ? `, in partition ${partitions.join(' and ')}` : '';
        return `damaged: ${formatSize(length)} of the disk at offset ${offset}${where}`;
      }),
    ),
    ...firstOf(
      (report.unacquired ?? []).map(
        ({ offset, length }) =>
          `not acquired: ${formatSize(length)} of the disk at offset ${offset}`,
      ),
    ),
    ...hashLines(report),
  ];
  if (corruptionsFixed + leaksFixed > 0)
    lines.push(`Repaired ${tally(corruptionsFixed, leaksFixed)}.`);
  if (corruptions + leaks === 0) return [...lines, `${path}: no errors were found.`];
  lines.push(
    `${path}: ${tally(corruptions, leaks)}${repair ? ' remain' : ''}.${corruptions > 0 ? '' : ' Leaks waste space; no data is harmed.'}`,
  );
  if (!report.repairable) {
    const salvage = `imgmount convert ${shellQuote(path)} COPY --salvage`;
    return [...lines, `This format cannot be repaired. To save what can be read: ${salvage}`];
  }
  if (corruptions > 0 && !repair) {
    lines.push(
      'A repair gives up what it cannot save, for good: keep a copy, or get a whole one if it is cut off.',
    );
  }
  const level = corruptions > 0 ? 'all' : 'leaks';
  if (repair !== 'all' && repair !== level)
    lines.push(
      `To repair it as far as possible: imgmount check ${shellQuote(path)} --repair ${level}`,
    );
  else if (corruptions === 0)
    lines.push(
      'This format cannot free them in place; "imgmount convert" makes a copy without them.',
    );
  return lines;
}
