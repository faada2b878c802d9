import { withKeychain } from '../../crypto/given-keys.js';
import { printable, shellQuote } from '../../printable.js';
import type { ImageInfo, SnapshotReport } from '../../tools/info-report.js';
import { formatSize } from '../../units.js';
import { terminalAsker } from '../asker.js';
import {
  CACHE_OPTIONS,
  command,
  GUEST_OPTIONS,
  imageOptionsOf,
  JSON_OPTION,
  READ_OPTIONS,
  SNAPSHOT_OPTION,
} from '../options.js';
import { print, printJson, STDOUT, styled, table, toJson } from '../output.js';
import {
  chainLines,
  commandLines,
  guestCommands,
  hasMoreThanPartitions,
  volumeLines,
} from '../summary.js';

const MOST_FILES_SHOWN = 4;
const EXAMPLE_MOUNTPOINT = '/mnt/raw';

export const info = command({
  names: ['info'],
  operands: ['IMAGE'],
  summary: "Describe an image, its chain and its guest's partitions",
  options: {
    ...JSON_OPTION,
    ...SNAPSHOT_OPTION,
    ...GUEST_OPTIONS,
    ...READ_OPTIONS,
    ...CACHE_OPTIONS,
  },
  habits: { 'backing-chain': 'The whole chain is always shown.' },
  examples: ['imgmount info disk.vmdk', 'imgmount info vm.ova --disk disk2.vmdk --json'],

  async run(argv, [image = '']) {
    const { describeImage } = await import('../../tools/info.js');
    const report = describeImage(image, withKeychain(imageOptionsOf(argv), terminalAsker(false)));
    if (argv.json) return printJson(report);
    const selection = (['disk', 'snapshot', 'format', 'sector-size'] as const).flatMap((name) =>
      argv[name] === undefined ? [] : [`--${name}`, argv[name]],
    );
    const repeated = (['backing', 'allow-path', 'with', 'key-file'] as const).flatMap((name) =>
      (argv[name] ?? []).flatMap((value) => [`--${name}`, value]),
    );
    print([
      ...factLines(report),
      ...contentLines(
        report,
        [image, EXAMPLE_MOUNTPOINT, ...selection, ...repeated],
        argv.snapshot !== undefined,
      ),
    ]);
  },
});

function factLines(report: ImageInfo): string[] {
  const { files = [], chain, problem, warnings, snapshots } = report;
  const size = (bytes: number | undefined): string | undefined =>
    bytes === undefined ? undefined : formatSize(bytes);
  const more =
    files.length > MOST_FILES_SHOWN ? [`and ${files.length - MOST_FILES_SHOWN} more`] : [];
  const details = Object.entries(report['format-specific']?.data ?? {}).filter(
    ([name, value]) => typeof value !== 'object' && !name.endsWith('cid'),
  );
  const facts: [string, unknown][] = [
    ['virtual size', `${formatSize(report['virtual-size'])} (${report['virtual-size']} bytes)`],
    ['on the host', size(report['actual-size'])],
    ['cluster size', size(report['cluster-size'])],
    ['cache covers', size(report['cache-coverage'])],
    ['id', report.id],
    [
      'parent',
      chain.at(-1)?.['backing-filename'] && `${chain.at(-1)?.['backing-filename']} (not opened)`,
    ],
    ['files', [...files.slice(0, MOST_FILES_SHOWN), ...more].join(', ') || undefined],
    ['disks', report.disks?.join(', ')],
    ['state', report['dirty-flag'] ? 'not closed cleanly' : undefined],
    ['read-only', report['read-only-reason']],
    ...details,
  ];
  const shown = facts.filter(([, value]) => value !== undefined);
  const width = Math.max(...shown.map(([name]) => name.length)) + 1;
  return [
    ...chainLines(chain.map((layer) => ({ ...layer, path: layer.filename }))).map((line) =>
      styled(STDOUT, 'bold', line),
    ),
    ...shown.map(([name, value]) =>
      printable(`${`${name}:`.padEnd(width)} ${typeof value === 'string' ? value : toJson(value)}`),
    ),
    ...(snapshots ? ['Snapshots:', ...snapshotLines(snapshots).map((line) => `  ${line}`)] : []),
    ...warnings.map((warning) => `${styled(STDOUT, 'yellow', 'warning:')} ${printable(warning)}`),
    ...(problem ? [`${styled(STDOUT, 'red', 'problem:')} ${problem}`] : []),
  ];
}

function contentLines(report: ImageInfo, mountWords: string[], isSnapshot: boolean): string[] {
  if (report.problem) return [];
  const readOnly = isSnapshot || report['read-only-reason'] !== undefined;
  const { volumes = [] } = report;
  const volumePaths = Object.fromEntries(
    volumes.map(({ name }) => [name, `${EXAMPLE_MOUNTPOINT}/${name}.raw`]),
  );
  const guest = guestCommands(volumes, { readOnly, volumePaths });
  const flag = hasMoreThanPartitions(volumes)
    ? ' --volumes'
    : report.partitions?.length
      ? ' --partitions'
      : '';
  const mount = `sudo imgmount ${mountWords.map(shellQuote).join(' ')}${flag}`;
  const files = `sudo imgmount files ${mountWords.with(1, '/mnt/guest').map(shellQuote).join(' ')}`;
  return [
    ...volumeLines(STDOUT, report['partition-table'], volumes),
    ...(guest ? commandLines(STDOUT, "To see the guest's files:", [files]) : []),
    ...commandLines(STDOUT, `To open ${guest ? `${guest.what} by hand` : 'it'}:`, [
      mount,
      ...(guest?.open ?? []),
    ]),
    ...commandLines(STDOUT, 'When you are done:', [
      ...(guest?.close ?? []),
      `sudo imgmount unmount ${EXAMPLE_MOUNTPOINT}`,
    ]),
  ];
}

export function snapshotLines(snapshots: readonly SnapshotReport[]): string[] {
  const rows = snapshots.map((snapshot) => [
    snapshot.id,
    snapshot.name,
    formatSize(snapshot['disk-size']),
    formatSize(snapshot['vm-state-size']),
    new Date(snapshot['date-sec'] * 1000).toISOString().replace(/\.\d+/, ''),
  ]);
  return table(STDOUT, ['ID', 'NAME', 'DISK SIZE', 'VM STATE', 'DATE'], rows);
}
