import { worded } from '../../advice.js';
import { STOP_SIGNALS } from '../../host/signals.js';
import { FSCK_CODES, type Status, type Verdict } from '../../guest/verdict.js';
import { isTerminal } from '../../host/streams.js';
import { printable } from '../../printable.js';
import { currentFace } from '../face.js';
import { accessFor, OPEN_GUEST_OPTIONS, withGuest } from '../open-guest.js';
import { command, flag, JSON_OPTION } from '../options.js';
import { print, printJson, STDERR, STDOUT, styled } from '../output.js';
import { StatusLine } from '../status-line.js';

const MOST_LINES_SHOWN = 40;
const WORDS: Record<Status, string> = {
  clean: 'clean',
  repairable: 'repairable',
  repaired: 'repaired',
  'beyond-repair': 'beyond repair',
  'not-checked': 'not checked',
};

export const fsck = command({
  names: ['fsck'],
  operands: ['IMAGE', '[VOLUME...]'],
  summary: "Check the guest's filesystems, and rehearse their repair",
  options: { repair: flag('Repair them for real'), ...JSON_OPTION, ...OPEN_GUEST_OPTIONS },
  habits: { y: 'Did you mean --repair?', n: 'Without --repair, it changes nothing.' },
  examples: [
    'imgmount fsck server.vmdk',
    'imgmount fsck server.vmdk my-vg/root --repair --overlay fix.qcow2',
  ],
  failureCode: () => FSCK_CODES['not-checked'],

  async run(argv, [image = '', ...names]) {
    const access = accessFor(argv, argv.repair ?? false);
    const repair = access === 'write';
    const verdicts = await withGuest(image, argv, { access }, async (guest) => {
      const { checkGuest } = await import('../../guest/fsck.js');
      const interruption = new AbortController();
      for (const signal of STOP_SIGNALS) process.on(signal, () => interruption.abort());
      const status = isTerminal(STDERR) ? new StatusLine() : undefined;
      const onProgress = (line: string): void => status?.show(line);
      return checkGuest(guest, { names, repair, stop: interruption.signal, onProgress }).finally(
        () => status?.clear(),
      );
    });
    // Only now, as a repair counts when the image is flushed.
    const code = verdicts.reduce((all, one) => all | one.code, 0);
    if (argv.json)
      printJson({ filename: image, repair, 'exit-code': code, filesystems: verdicts.map(jsonOf) });
    else print([...verdicts.flatMap(linesOf), ...closingOf(verdicts, argv)]);
    return code;
  },
});

function jsonOf({ name, type, status, note, checker, output }: Verdict): object {
  return {
    name,
    filesystem: type,
    status,
    note: note && worded(note, currentFace()),
    checker,
    output,
  };
}

function linesOf({ name, type, status, code, note, output = '' }: Verdict): string[] {
  // In a rehearsal, e2fsck has modified only the throwaway overlay.
  const isMisleading = (line: string): boolean =>
    status === 'repairable' && line.includes('FILE SYSTEM WAS MODIFIED');
  const said = output.split(/[\r\n]+/).filter((line) => line.trim() && !isMisleading(line));
  const gap = said.length - MOST_LINES_SHOWN;
  if (gap > 1) said.splice(MOST_LINES_SHOWN / 2, gap, `[${gap} more lines; --json has them]`);
  const state = code > FSCK_CODES.repaired ? styled(STDOUT, 'red', WORDS[status]) : WORDS[status];
  const remark = note
    ? `${status === 'not-checked' ? ':' : '.'} ${worded(note, currentFace())}`
    : '';
  return [
    `${name}${type ? ` (${type})` : ''}: ${state}${remark}`,
    ...said.map((line) => `    ${printable(line.replaceAll('\t', '  '))}`),
  ];
}

function closingOf(
  verdicts: readonly Verdict[],
  { overlay, ephemeral }: { overlay?: string; ephemeral?: boolean },
): string[] {
  const has = (wanted: Status): boolean => verdicts.some(({ status }) => status === wanted);
  if (has('repairable'))
    return [
      `Nothing was changed. To repair it, run this again with --repair${ephemeral ? ' and without --ephemeral' : ''}.`,
    ];
  if (has('repaired') && overlay !== undefined)
    return [printable(`The repair is in ${overlay}. "imgmount commit" writes it into the image.`)];
  return [];
}
