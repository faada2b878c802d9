import { posix } from 'node:path';
import { nameFromBytes } from '../file-names.js';
import type { VolumeInfo } from '../volumes/volume-info.js';
import { Arrays, type ArrayEntry } from './arrays.js';
import { unquoted } from './fstab.js';

const TAGS = {
  UUID: 'uuid',
  LABEL: 'label',
  PARTUUID: 'partuuid',
  PARTLABEL: 'partlabel',
} as const;
const TAG = /^(UUID|LABEL|PARTUUID|PARTLABEL|ID)=(.*)$/s;
const BY_LINK = /^\/dev\/disk\/by-(uuid|label|partuuid|partlabel|id)\/(.+)$/s;
/** The disk's name, with what counts the disks of its kind, and the partition's number. */
const POSITIONS = [
  /^(?<stem>\/dev\/(?:sd|vd|xvd|hd)(?<letter>[a-z]))(?<number>\d*)$/,
  /^(?<stem>\/dev\/(?:nvme(?<index>\d+)n1|nvme\d+n\d+))(?:p(?<number>\d+))?$/,
  /^(?<stem>\/dev\/mmcblk(?<index>\d+))(?:p(?<number>\d+))?$/,
  /^(?<stem>\/dev\/disk\/by-(?:id|path)\/.+?)(?:-part(?<number>\d+))?$/,
];

interface Position {
  readonly stem: string;
  readonly index: number | undefined;
  readonly number: string;
}

function positionOf(source: string): Position | undefined {
  const groups = POSITIONS.map((form) => form.exec(source)?.groups).find(Boolean);
  if (!groups) return undefined;
  const { stem = '', letter, index, number = '' } = groups;
  const counted = letter ? letter.charCodeAt(0) - 'a'.charCodeAt(0) : Number(index);
  return { stem, index: Number.isNaN(counted) ? undefined : counted, number };
}

/** udev writes `\x20` for a space. */
function decoded(name: string): string {
  return name.replace(/(\\x[0-9a-f]{2})+/gi, (run) =>
    nameFromBytes(Buffer.from(run.replace(/\\x/gi, ''), 'hex')),
  );
}

/** Finds volumes by the names that a guest's fstab has for them. */
export class Devices {
  private readonly disks: readonly VolumeInfo[];
  private readonly arrays: Arrays;

  constructor(
    private readonly volumes: readonly VolumeInfo[],
    private readonly root: { readonly volume: VolumeInfo; readonly source: string | undefined },
    private readonly crypttab: ReadonlyMap<string, string> = new Map(),
    arrayEntries: readonly ArrayEntry[] = [],
  ) {
    this.arrays = new Arrays(volumes, arrayEntries);
    this.disks = volumes.filter(({ members }) => members.length === 0);
  }

  /** Whether only its place among the disks says what it is, which the host can only guess. */
  isGuess(source: string): boolean {
    if (this.arrays.isGuess(source)) return true;
    return !/^\/dev\/disk\/by-id\/(dm|md)-/.test(source) && positionOf(source) !== undefined;
  }

  /** All that `source` may mean. Of copies with one UUID, those beside the root are meant. */
  find(source: string): VolumeInfo[] {
    const found = this.named(source.startsWith('/') ? posix.normalize(source) : source, true);
    const { volume: root } = this.root;
    if (found.includes(root)) return [root];
    const near = found.filter((volume) => this.diskOf(volume) === this.diskOf(root));
    return near.length > 0 ? near : found;
  }

  private named(source: string, mayUnlock: boolean): VolumeInfo[] {
    const [, tag, quoted] = TAG.exec(source) ?? [];
    const [, link, escaped = ''] = BY_LINK.exec(source) ?? [];
    const [kind, value] = tag
      ? [tag, unquoted(quoted ?? '')]
      : [link?.toUpperCase(), decoded(escaped)];
    if (kind && kind !== 'ID') return this.tagged(TAGS[kind as keyof typeof TAGS], value);
    const path = kind ? `/dev/disk/by-id/${value}` : source;
    const [, uuid] = /^\/dev\/disk\/by-id\/dm-uuid-(.+)$/.exec(path) ?? [];
    if (uuid) return this.mappedAs(uuid);
    const [, name] = /^\/dev\/(?:mapper\/|disk\/by-id\/dm-name-)(.+)$/.exec(path) ?? [];
    if (name)
      return mayUnlock ? this.mapped(name) : this.volumes.filter((volume) => volume.name === name);
    const arrays = this.arrays.find(path);
    if (arrays) return arrays;
    const position = positionOf(path);
    if (position) return this.at(position);
    return this.volumes.filter(({ alias }) => alias !== undefined && `/dev/${alias}` === path);
  }

  private tagged(key: (typeof TAGS)[keyof typeof TAGS], value: string): VolumeInfo[] {
    const folded = (text?: string): string | undefined =>
      key.endsWith('uuid') ? text?.toLowerCase() : text;
    return this.volumes.filter((volume) => folded(volume[key]) === folded(value));
  }

  private mapped(name: string): VolumeInfo[] {
    const logical = this.volumes.filter((volume) => volume.type === 'lvm' && volume.name === name);
    if (logical.length > 0) return logical;
    const source =
      this.crypttab.get(name) ?? (name.startsWith('luks-') && `UUID=${name.slice('luks-'.length)}`);
    return source ? this.unlocked(this.named(source, false)) : [];
  }

  private mappedAs(uuid: string): VolumeInfo[] {
    const [, luks] = /^CRYPT-LUKS\d-([0-9a-f]{32})-/.exec(uuid) ?? [];
    return luks
      ? this.unlocked(this.volumes.filter((volume) => volume.uuid?.replaceAll('-', '') === luks))
      : this.volumes.filter((volume) => volume['dm-uuid'] === uuid);
  }

  private unlocked(containers: readonly VolumeInfo[]): VolumeInfo[] {
    return this.volumes.filter(
      ({ type, members }) =>
        type === 'crypt' && containers.some(({ name }) => members.includes(name)),
    );
  }

  private at({ stem, index, number }: Position): VolumeInfo[] {
    const rootDisk = this.diskOf(this.root.volume);
    const rootStem = this.isGuess(this.root.source ?? '')
      ? positionOf(this.root.source ?? '')?.stem
      : undefined;
    const counted = this.disks[index ?? (this.disks.length === 1 ? 0 : -1)];
    // Where the root's own entry names its disk, no other name can mean that disk.
    const disk =
      stem === rootStem ? rootDisk : rootStem && counted === rootDisk ? undefined : counted;
    if (!disk) return [];
    const prefix = disk === this.disks[0] ? '' : `${disk.name}-`;
    const wanted = number === '' ? disk.name : `${prefix}part${Number(number)}`;
    return this.volumes.filter(({ name }) => name === wanted);
  }

  private diskOf(volume: VolumeInfo): VolumeInfo {
    const member = this.volumes.find(({ name }) => name === volume.members[0]);
    return member ? this.diskOf(member) : volume;
  }
}
