import type { VolumeInfo } from '../volumes/volume-info.js';

/** Finds md arrays by the names that they have in the running guest. */

/** What a line of mdadm.conf says of one array. */
export interface ArrayEntry {
  readonly device: string;
  readonly uuid?: string;
  readonly name?: string;
}

/** Where distributions keep it. */
export const MDADM_SETTINGS = ['/etc/mdadm.conf', '/etc/mdadm/mdadm.conf'];
const MOST_ENTRIES = 128;
/** An array that nothing gives a number gets one from here down. */
const FIRST_FREE = '/dev/md/127';

/** A line that starts with a blank continues the one before it. */
export function parseMdadmSettings(bytes: Buffer): ArrayEntry[] {
  const lines = bytes
    .toString()
    .replace(/(^|[ \t])#.*/gm, '')
    .split(/\n(?=\S)/);
  const entries = lines.flatMap((line) => {
    const [keyword = '', ...words] = line.trim().replace(/["']/g, '').split(/\s+/);
    const valueOf = (key: string): string | undefined =>
      words.find((word) => word.toLowerCase().startsWith(`${key}=`))?.slice(key.length + 1);
    const device = words.find((word) => !word.includes('='));
    if (!/^arr(ay?)?$/i.test(keyword) || device === undefined) return [];
    const path = device.startsWith('/') ? device : `/dev/md/${device}`;
    return { device: canonical(path), uuid: valueOf('uuid'), name: valueOf('name') };
  });
  return entries.slice(0, MOST_ENTRIES);
}

export const isArray = ({ type }: VolumeInfo): boolean => /^(raid\d+|linear|md)$/.test(type);

/** `/dev/md0` is `/dev/md/0` too. */
const canonical = (path: string): string => path.replace(/^\/dev\/md(?=\d)/, '/dev/md/');
/** mdadm and blkid punctuate it differently. */
const digitsOf = (uuid = ''): string => uuid.replace(/[:. -]/g, '').toLowerCase();
/** As udev spells it in a link. */
const linkable = (name = ''): string => name.replace(/[^\w#+.:=@\u0080-\uffff-]/g, '_');

export class Arrays {
  private readonly arrays: readonly VolumeInfo[];

  constructor(
    private readonly volumes: readonly VolumeInfo[],
    private readonly entries: readonly ArrayEntry[],
  ) {
    this.arrays = volumes.filter(isArray);
  }

  /** Whether it is a number that Linux hands out in the order in which it finds arrays. */
  isGuess(path: string): boolean {
    const [device] = /^\/dev\/md\/127(?=p|$)/.exec(canonical(path)) ?? [];
    return device !== undefined && !this.entries.some((entry) => entry.device === device);
  }

  /** The arrays, or their partitions, that a path may mean. Undefined if it is not of md's. */
  find(path: string): VolumeInfo[] | undefined {
    const device = canonical(path);
    if (!/^\/dev\/(md\/|disk\/by-id\/md-)/.test(device)) return undefined;
    const whole = this.named(device);
    if (whole.length > 0) return whole;
    // A name that ends in a digit has a "p" before the number of a partition.
    const forms = device.startsWith('/dev/md/')
      ? [/^(.*\d)p(\d+)$/s, /^(.*\D)(\d+)$/s]
      : [/^(.*)-part(\d+)$/s];
    const [, stem = '', number] = forms.map((form) => form.exec(device)).find(Boolean) ?? [];
    const names = this.named(stem).map(({ name }) => `${name}-part${number}`);
    return this.volumes.filter(({ name }) => names.includes(name));
  }

  private named(device: string): VolumeInfo[] {
    const [, key, value] = /^\/dev\/disk\/by-id\/md-(uuid|name)-(.+)$/s.exec(device) ?? [];
    if (key === 'uuid') return this.having(({ uuid }) => digitsOf(uuid) === digitsOf(value));
    if (key === 'name') return this.having(({ label }) => linkable(label) === value);
    const entry = this.entries.find((one) => one.device === device);
    if (entry?.uuid !== undefined || entry?.name !== undefined) return this.matching(entry);
    const listed = this.entries.flatMap((one) => this.matching(one));
    const own = this.arrays.filter(({ alias }) => `/dev/${alias}` === device);
    const found = [...own, ...this.having(({ label }) => `/dev/md/${label}` === device)];
    if (found.length > 0) return [...new Set(found)].filter((one) => !listed.includes(one));
    return device === FIRST_FREE ? this.arrays.filter((one) => !this.isNumbered(one)) : [];
  }

  private isNumbered(array: VolumeInfo): boolean {
    const entry = this.entries.find((one) => this.matching(one).includes(array));
    return /\/\d+$/.test(entry?.device ?? array.alias ?? '');
  }

  private matching({ uuid, name }: ArrayEntry): VolumeInfo[] {
    if (uuid !== undefined) return this.having((one) => digitsOf(one.uuid) === digitsOf(uuid));
    return this.having(
      ({ label }) =>
        label !== undefined && [label, label.replace(/^[^:]*:/, '')].includes(name ?? ''),
    );
  }

  /** An array's UUID and name are in the signatures of its members. */
  private having(isWanted: (member: VolumeInfo) => boolean): VolumeInfo[] {
    const wanted = this.volumes.filter(isWanted).map(({ name }) => name);
    return this.arrays.filter(({ members }) => members.some((name) => wanted.includes(name)));
  }
}
