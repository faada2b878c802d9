import { printable, shellQuote } from '../printable.js';
import type { ContentsInfo } from '../tools/contents-info.js';
import type { PartitionInfo } from '../tools/info-report.js';
import { formatSize, SECTOR } from '../units.js';
import { styled, table, type Stream } from './output.js';

/** What keeps a read-only mount from replaying an unclean journal. */
const NO_REPLAY: Record<string, string> = {
  ext3: 'noload',
  ext4: 'noload',
  xfs: 'norecovery',
  btrfs: 'rescue=nologreplay',
};
const GUEST_FOLDER = '/mnt/guest';

export function chainLines(
  chain: readonly { path: string; format: string; variant: string }[],
): string[] {
  return chain.map(({ path, format, variant }, depth) =>
    printable(`${depth > 0 ? '  on ' : ''}${path}: ${format}, ${variant}`),
  );
}

export function partitionLines(stream: Stream, contents: ContentsInfo): string[] {
  const {
    partitions = [],
    filesystem,
    label,
    'partition-table': kind = '',
    'sector-size': sectorBytes,
  } = contents;
  if (partitions.length === 0) {
    const whole = filesystem
      ? `; the whole disk is ${filesystem}${label ? ` "${label}"` : ''}`
      : '';
    return [printable(`No partitions${whole}.`)];
  }
  const rows = partitions.map((entry) => [
    entry.number,
    entry.offset,
    formatSize(entry.size),
    entry.filesystem ?? '-',
    entry.label ?? entry.name,
  ]);
  return [
    `${kind.toUpperCase()} with ${sectorBytes}-byte sectors:`,
    ...table(stream, ['#', 'OFFSET', 'SIZE', 'FILESYSTEM', 'LABEL'], rows).map(
      (line) => `  ${line}`,
    ),
  ];
}

export interface Placement {
  readonly path: string;
  readonly readOnly: boolean;
  readonly partitionPaths?: Readonly<Record<number, string>>;
}

type Target = Partial<PartitionInfo>;

function usefulness({ filesystem }: Target): number {
  if (filesystem === undefined || filesystem === 'swap') return 0;
  return filesystem === 'vfat' ? 1 : 2;
}

/** Commands, ready to paste, that open the partition which most likely holds the guest's system. */
export function guestCommands(
  contents: ContentsInfo,
  { path, readOnly, partitionPaths }: Placement,
): { what: string; open: string[]; close: string[] } | undefined {
  const candidates: Target[] = contents.partitions?.length
    ? contents.partitions
    : [{ filesystem: contents.filesystem }];
  const [target] = candidates
    .filter(usefulness)
    .sort((a, b) => usefulness(b) - usefulness(a) || (b.size ?? 0) - (a.size ?? 0));
  if (!target) return undefined;
  const { number, offset, size, filesystem = '' } = target;
  const ownFile = number === undefined ? path : partitionPaths?.[number];
  const file = shellQuote(ownFile ?? path);
  const what = number === undefined ? 'the disk' : `partition ${number}`;
  const sectorBytes = contents['sector-size'] ?? SECTOR;
  const options = readOnly ? ['ro', ...(NO_REPLAY[filesystem] ? [NO_REPLAY[filesystem]] : [])] : [];
  const isContainer = ['LVM2_member', 'crypto_LUKS', 'BitLocker'].includes(filesystem);
  const makeFolder = `sudo mkdir -p ${GUEST_FOLDER}`;
  const unmountGuest = `sudo umount ${GUEST_FOLDER}`;
  if (!isContainer && sectorBytes === SECTOR) {
    const all = ['loop', ...options, ...(ownFile ? [] : [`offset=${offset}`, `sizelimit=${size}`])];
    return {
      what,
      open: [makeFolder, `sudo mount -o ${all.join(',')} ${file} ${GUEST_FOLDER}`],
      close: [unmountGuest],
    };
  }
  const flags = [
    readOnly && '-r',
    sectorBytes !== SECTOR && `--sector-size ${sectorBytes}`,
    !ownFile && `--offset ${offset} --sizelimit ${size}`,
  ];
  const attach = `loop=$(sudo losetup --find --show ${[...flags.filter(Boolean), file].join(' ')})`;
  const detach = 'sudo losetup -d "$loop"';
  if (filesystem === 'LVM2_member') {
    const group = '"$(sudo pvs --noheadings -o vg_name "$loop" | xargs)"';
    return {
      what,
      open: [
        attach,
        `sudo vgchange -ay ${group}`,
        `sudo lvs -o lv_path,lv_size ${group} # then mount one of these`,
      ],
      close: [`sudo vgchange -an ${group}`, detach],
    };
  }
  if (isContainer) {
    const open = `sudo cryptsetup open ${readOnly ? '-r ' : ''}${filesystem === 'BitLocker' ? '--type bitlk ' : ''}"$loop" guest`;
    return { what, open: [attach, open], close: ['sudo cryptsetup close guest', detach] };
  }
  const mount = `sudo mount ${readOnly ? `-o ${options.join(',')} ` : ''}"$loop" ${GUEST_FOLDER}`;
  return { what, open: [attach, makeFolder, mount], close: [unmountGuest, detach] };
}

export function commandLines(stream: Stream, title: string, commands: readonly string[]): string[] {
  // Root may have no sudo, as in most containers.
  const asUser = (line: string): string =>
    process.geteuid?.() === 0 ? line.replace(/(^|\$\()sudo /g, '$1') : line;
  return [title, ...commands.map((line) => `  ${styled(stream, 'cyan', printable(asUser(line)))}`)];
}
