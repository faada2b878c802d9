import { printable, shellQuote } from '../printable.js';
import { formatSize, SECTOR } from '../units.js';
import { isFilesystem } from '../volumes/signatures/signature.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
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

export function hasMoreThanPartitions(volumes: readonly VolumeInfo[]): boolean {
  return volumes.some(({ type }) => !['disk', 'part'].includes(type));
}

/** The tree as `lsblk -f` draws it, and with `withReasons` why any of it is closed or read-only. */
export function volumeLines(
  stream: Stream,
  tableKind: string | undefined,
  volumes: readonly VolumeInfo[],
  withReasons = true,
): string[] {
  const rows: (string | number | undefined)[][] = [];
  const drawn = new Set<VolumeInfo>();
  const draw = (volume: VolumeInfo, branch: string, indent: string): void => {
    const { name, offset, size, filesystem, label, uuid, problem } = volume;
    rows.push([
      branch + name,
      offset,
      formatSize(size),
      filesystem ?? (problem && '(not opened)'),
      label,
      uuid,
    ]);
    // One that has several members stands under each, and what it holds only under the first.
    if (drawn.has(volume)) return;
    drawn.add(volume);
    const inside = volumes.filter(({ members }) => members.includes(name));
    for (const child of inside) {
      const [fork, line] = child === inside.at(-1) ? ['└─', '  '] : ['├─', '│ '];
      draw(child, indent + fork, indent + line);
    }
  };
  for (const volume of volumes) if (volume.members.length === 0) draw(volume, '', '');
  const reasons = volumes.flatMap(({ name, problem, 'read-only-reason': reason }) =>
    problem ? `${name}: ${problem}` : reason ? `${name} is read-only: ${reason}.` : [],
  );
  const hasTable = tableKind !== undefined && tableKind !== 'none';
  return [
    hasTable
      ? `${tableKind.toUpperCase()} with ${volumes[0]?.['sector-size']}-byte sectors:`
      : 'No partitions:',
    ...table(stream, ['NAME', 'OFFSET', 'SIZE', 'FSTYPE', 'LABEL', 'UUID'], rows).map(
      (line) => `  ${line}`,
    ),
    ...(withReasons ? reasons.map(printable) : []),
  ];
}

export interface Placement {
  readonly readOnly: boolean;
  /** Every whole disk has one. */
  readonly volumePaths: Readonly<Record<string, string>>;
}

function usefulness({ filesystem, problem }: VolumeInfo): number {
  if (problem || !isFilesystem(filesystem)) return 0;
  return filesystem === 'vfat' ? 1 : 2;
}

/** Commands, ready to paste, that open the volume which most likely holds the guest's system. */
export function guestCommands(
  volumes: readonly VolumeInfo[],
  placement: Placement,
): { what: string; open: string[]; close: string[] } | undefined {
  const pathOf = (name = ''): string | undefined =>
    Object.hasOwn(placement.volumePaths, name) ? placement.volumePaths[name] : undefined;
  const isReachable = ({ name, offset, members }: VolumeInfo): boolean =>
    pathOf(name) !== undefined || (offset !== undefined && pathOf(members[0]) !== undefined);
  const [target] = volumes
    .filter((volume) => usefulness(volume) > 0 && isReachable(volume))
    .sort((a, b) => usefulness(b) - usefulness(a) || b.size - a.size);
  if (!target) return undefined;
  const { name: what, offset, size, filesystem = '', 'sector-size': sectorBytes } = target;
  const ownFile = pathOf(what);
  const file = shellQuote(ownFile ?? pathOf(target.members[0]) ?? '');
  const readOnly = placement.readOnly || target['read-only-reason'] !== undefined;
  const options = readOnly ? ['ro', ...(NO_REPLAY[filesystem] ? [NO_REPLAY[filesystem]] : [])] : [];
  const makeFolder = `sudo mkdir -p ${GUEST_FOLDER}`;
  const unmountGuest = `sudo umount ${GUEST_FOLDER}`;
  if (sectorBytes === SECTOR) {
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
  const mount = `sudo mount ${readOnly ? `-o ${options.join(',')} ` : ''}"$loop" ${GUEST_FOLDER}`;
  return { what, open: [attach, makeFolder, mount], close: [unmountGuest, detach] };
}

export function commandLines(stream: Stream, title: string, commands: readonly string[]): string[] {
  // Root may have no sudo, as in most containers.
  const asUser = (line: string): string =>
    process.geteuid?.() === 0 ? line.replace(/(^|\$\()sudo /g, '$1') : line;
  return [title, ...commands.map((line) => `  ${styled(stream, 'cyan', printable(asUser(line)))}`)];
}
