import { isDeepStrictEqual } from 'node:util';
import { groupBy } from '../shared/group-by.js';
import type { Volume, VolumeContext } from '../volume.js';
import { withoutDashes, type Metadata } from './metadata.js';
import type { PhysicalVolume } from './physical-volume.js';

/** A volume group, with the physical volumes that were found. */
export interface Group {
  readonly metadata: Metadata;
  /** By their names in the metadata. */
  readonly present: ReadonlyMap<string, PhysicalVolume>;
  /** Physical volumes with another of their id, and nothing to tell which one belongs here. */
  readonly doubtful: ReadonlyMap<PhysicalVolume, PhysicalVolume>;
  /** Another text has the same sequence number. */
  readonly isContested: boolean;
  readonly readOnlyReason?: string;
}

/** Sorts physical volumes into groups. Those on the first image come first. */
export function groupsOf(found: readonly PhysicalVolume[], context: VolumeContext): Group[] {
  const ordered = found.toSorted((a, b) => imageNumberOf(a.volume) - imageNumberOf(b.volume));
  const bare = ordered.filter(({ metadata }) => !metadata);
  const families = groupBy(
    ordered.filter(({ metadata }) => metadata),
    ({ metadata }) => metadata?.id,
  );
  const claimed = new Set<PhysicalVolume>();
  const groups = families.flatMap((family) => {
    const ids = idsIn(newestOf(family) as Metadata);
    const guests = bare.filter((member) => ids.has(member.label.id));
    for (const guest of guests) claimed.add(guest);
    return assemble([...family, ...guests], context);
  });
  for (const member of bare) {
    const { volume, label, hasDamagedCopy } = member;
    if (!claimed.has(member) && (hasDamagedCopy || label.isUsed || !label.metadataAreas.length))
      context.warn(
        `${volume.name} is an LVM physical volume, but none of the disks has sound metadata of its group`,
      );
  }
  return withoutSharing(groups);
}

/** `members` are all that claim to belong to the group with one id. */
function assemble(members: readonly PhysicalVolume[], context: VolumeContext): Group[] {
  const twins = groupBy(members, ({ label }) => label.id).find(({ length }) => length > 1);
  if (!twins) return [join(members, context)];

  // A clone could be written, but it looks the same as one half of a mirror, which must not be.
  const [first, second] = twins as [PhysicalVolume, PhysicalVolume];
  const readOnlyReason = `${namesOf(first, second)} are copies of one physical volume, and may be the halves of a mirror`;
  context.warn(`${readOnlyReason}; to write to a clone, open it without the other copy`);
  const sets = [
    groupBy(members, (member) => member),
    groupBy(members, ({ volume }) => wholeDiskOf(volume)),
    groupBy(members, ({ volume }) => imageNumberOf(volume)),
  ].find((candidates) => candidates.every(isWholeGroup)) ?? [members];
  return sets.map((set) => ({ ...join(set, context), readOnlyReason }));
}

function join(members: readonly PhysicalVolume[], context: VolumeContext): Group {
  const metadata = newestOf(members) as Metadata;
  const byId = new Map(
    groupBy(members, ({ label }) => label.id).map((copies) => [copies[0].label.id, copies]),
  );
  const present = new Map<string, PhysicalVolume>();
  const doubtful = new Map<PhysicalVolume, PhysicalVolume>();
  for (const [name, { id }] of metadata.physical) {
    const [best, other] = byId.get(withoutDashes(id))?.toSorted(newestFirst) ?? [];
    if (best) present.set(name, best);
    if (best && other) doubtful.set(best, other);
  }
  const ids = idsIn(metadata);
  for (const { volume, label } of members) {
    if (!ids.has(label.id))
      context.warn(
        `${volume.name} has been removed from the group ${metadata.name}, and is not used`,
      );
  }
  const isContested = members.some(
    ({ metadata: own }) => own?.sequence === metadata.sequence && !isDeepStrictEqual(own, metadata),
  );
  return { metadata, present, doubtful, isContested };
}

/** A physical volume without metadata cannot say which of two groups that list it is right. */
function withoutSharing(groups: readonly Group[]): Group[] {
  const users = groupBy(
    groups.flatMap((group) => [...group.present.values()].map((member) => ({ group, member }))),
    ({ member }) => member,
  );
  const contested = new Set(
    users.filter(({ length }) => length > 1).flatMap((uses) => uses.map(({ group }) => group)),
  );
  return groups.map((group) => (contested.has(group) ? { ...group, isContested: true } : group));
}

function isWholeGroup(members: readonly PhysicalVolume[]): boolean {
  const metadata = newestOf(members);
  if (metadata?.physical.size !== members.length) return false;
  const ids = idsIn(metadata);
  return members.every(({ label }) => ids.delete(label.id));
}

export const namesOf = (first: PhysicalVolume, second: PhysicalVolume): string =>
  `${first.volume.name} and ${second.volume.name}`;

const newestFirst = (a: PhysicalVolume, b: PhysicalVolume): number =>
  (b.metadata?.sequence ?? -1) - (a.metadata?.sequence ?? -1);

function newestOf(members: readonly PhysicalVolume[]): Metadata | undefined {
  return members.toSorted(newestFirst)[0]?.metadata;
}

function idsIn({ physical }: Metadata): Set<string> {
  return new Set([...physical.values()].map(({ id }) => withoutDashes(id)));
}

function wholeDiskOf(volume: Volume): Volume {
  return volume.isWholeDisk || !volume.members[0] ? volume : wholeDiskOf(volume.members[0]);
}

/** The images are named `disk`, `disk2` and so on. */
function imageNumberOf({ members: [first], name }: Volume): number {
  return first ? imageNumberOf(first) : Number(/\d*$/.exec(name)?.[0]);
}
