import { Keychain } from '../crypto/keychain.js';
import type { Disk } from '../disk/disk.js';
import { causeOf, ImgmountError } from '../errors.js';
import { VOLUME_KINDS } from './list.js';
import { signatureOf } from './signatures/index.js';
import type { NewVolume, OpenVolume, Volume, VolumeContext, VolumeKind } from './volume.js';

/** A partition lies at depth 1, and LVM on LUKS on RAID on partitions at 4. */
const DEEPEST_STACK = 8;
const MOST_VOLUMES = 4096;
/** With `.raw` and a number that makes it unique, it still fits a file name. */
const LONGEST_NAME = 200;

export interface VolumeTree {
  /** The images, and then all that they hold, each after its members. */
  readonly volumes: readonly Volume[];
  readonly warnings: readonly string[];
}

export interface SearchOptions {
  readonly keys?: Keychain;
  readonly kinds?: readonly VolumeKind[];
}

/** Finds every volume on some disks of one guest. Damage is a warning, never an error. */
export function findVolumes(
  disks: readonly Disk[],
  { keys = new Keychain(), kinds = VOLUME_KINDS }: SearchOptions = {},
): VolumeTree {
  const search = new Search(kinds, keys);
  for (const [index, disk] of disks.entries()) {
    const name = index === 0 ? 'disk' : `disk${index + 1}`;
    search.add({ name, type: 'disk', members: [], size: disk.size, disk, isWholeDisk: true });
  }
  while (search.step());
  return { volumes: search.volumes, warnings: [...search.warnings] };
}

class Search {
  readonly volumes: Volume[] = [];
  readonly warnings = new Set<string>();
  private readonly depths = new Map<Volume, number>();
  private readonly names = new Set<string>();
  private readonly unasked: OpenVolume[] = [];
  private readonly waiting = new Map<VolumeKind, readonly unknown[]>();

  constructor(
    private readonly kinds: readonly VolumeKind[],
    private readonly keys: Keychain,
  ) {}

  add(made: NewVolume): void {
    if (this.volumes.length >= MOST_VOLUMES)
      return void this.warnings.add(
        `there are more than ${MOST_VOLUMES} volumes, and the rest are left out`,
      );
    const { disk, members } = made;
    const volume = {
      ...made,
      name: this.uniqueName(made.name),
      signature: disk && signatureOf(disk),
    };
    const depth = Math.max(-1, ...members.map((member) => this.depths.get(member) ?? 0)) + 1;
    this.volumes.push(volume);
    this.depths.set(volume, depth);
    if (disk && depth < DEEPEST_STACK) this.unasked.push(volume as OpenVolume);
    else if (disk)
      this.warnings.add(`${volume.name} lies ${depth} volumes deep, and is not looked into`);
  }

  /** Groups wait for their missing members for as long as anything else appears. False at the end. */
  step(): boolean {
    if (this.unasked.length === 0) {
      // In the order of the list, where what may hold another kind's members comes first.
      const kind = this.kinds.find((one) => this.waiting.has(one));
      if (kind) this.assemble(kind, true);
      return kind !== undefined;
    }
    const grown = new Set(this.unasked.splice(0).map((volume) => this.offer(volume)));
    for (const kind of this.kinds) if (grown.has(kind)) this.assemble(kind, false);
    return true;
  }

  /** Returns the kind that took it. */
  private offer(volume: OpenVolume): VolumeKind | undefined {
    // One image's own warnings are given under its file's name.
    const context = this.contextFor(volume === this.volumes[0] ? '' : `${volume.name}: `);
    return this.kinds.find((kind) => {
      const member = tolerating(kind, context, () => kind.recognise(volume, context));
      if (member !== undefined) this.waiting.set(kind, [...(this.waiting.get(kind) ?? []), member]);
      return member !== undefined;
    });
  }

  private assemble(kind: VolumeKind, isLastChance: boolean): void {
    const members = this.waiting.get(kind) ?? [];
    const context = this.contextFor('');
    const assembly = tolerating(kind, context, () => kind.assemble(members, context, isLastChance));
    const left = assembly?.waiting ?? [];
    if (left.length > 0 && (!isLastChance || left.length < members.length))
      this.waiting.set(kind, left);
    else this.waiting.delete(kind);
    for (const volume of assembly?.volumes ?? []) this.add(volume);
  }

  private contextFor(prefix: string): VolumeContext {
    return { keys: this.keys, warn: (message) => this.warnings.add(prefix + message) };
  }

  private uniqueName(wanted: string): string {
    const safe = wanted.replace(/[^\w+.-]|^[.-]/g, '_').slice(0, LONGEST_NAME) || '_';
    let name = safe;
    for (let number = 2; this.names.has(name); number++) name = `${safe}.${number}`;
    this.names.add(name);
    return name;
  }
}

function tolerating<Result>(
  kind: VolumeKind,
  context: VolumeContext,
  work: () => Result,
): Result | undefined {
  try {
    return work();
  } catch (error) {
    if (!(error instanceof ImgmountError) || error.code === 'interrupted') throw error;
    context.warn(`the ${kind.name} cannot be read: ${causeOf(error)}`);
    return undefined;
  }
}
