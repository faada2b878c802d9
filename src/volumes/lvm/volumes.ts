import { adviceOf, ImgmountError } from '../../errors.js';
import { LinearDisk } from '../shared/linear.js';
import { ReadOnlyDisk } from '../shared/read-only.js';
import type { NewVolume, VolumeContext } from '../volume.js';
import { namesOf, type Group } from './groups.js';
import { Mapper, type Mapping } from './mapper.js';
import { withoutDashes } from './metadata.js';
import type { PhysicalVolume } from './physical-volume.js';
import { attempt, damaged, type Budget } from './problems.js';
import { findRoles, isShown, type Role } from './roles.js';
import type { Section } from './text.js';

/** The volumes of a group that a guest sees. Each has a disk or a problem. */
export function* volumesOf(
  group: Group,
  entries: Budget,
  context: VolumeContext,
): Generator<NewVolume> {
  const { metadata, present } = group;
  const mapper = new Mapper(group, entries, context);
  const everyMember = [...present.values()].map(({ volume }) => volume);
  for (const [name, role] of findRoles(metadata)) {
    const entry = metadata.logical.get(name) as Section;
    if (!isShown(entry, role)) continue;
    const alias = `${metadata.name}/${name}`;
    const naming = { name: `${escaped(metadata.name)}-${escaped(name)}`, alias, type: 'lvm' };
    const mapping = attempt(() => unambiguous(group, () => contentOf(name, role, mapper)));
    if (mapping instanceof ImgmountError) {
      const size = claimedSize(role.storeOf ?? entry, metadata.extentBytes);
      yield { ...naming, members: everyMember, size, disk: undefined, problem: adviceOf(mapping) };
      continue;
    }
    const readOnlyReason =
      reasonOfRole(role) ??
      mapping.readOnlyReason ??
      group.readOnlyReason ??
      reasonOfState(name, role, mapping, mapper);
    const { disk } = mapping;
    yield {
      ...naming,
      members: membersOf(mapping, group).map(({ volume }) => volume),
      mapperUuid: mapperUuidOf(metadata.id, entry),
      size: disk.size,
      disk: readOnlyReason ? new ReadOnlyDisk(disk, alias, readOnlyReason) : disk,
      readOnlyReason,
      // Hypervisors keep their guests' disks in logical volumes.
      isWholeDisk: true,
    };
  }
}

/** As in /dev/mapper. */
const escaped = (name: string): string => name.replaceAll('-', '--');

function mapperUuidOf(groupId: string, entry: Section): string | undefined {
  const id = attempt(() => entry.text('id'));
  return typeof id === 'string' ? `LVM-${withoutDashes(groupId + id)}` : undefined;
}

/** A snapshot shows through its store. A volume that one is merged into has its content. */
function contentOf(name: string, { storeOf, merging }: Role, mapper: Mapper): Mapping {
  const source = (storeOf ?? merging)?.name ?? name;
  const mapping = mapper.map(source);
  if (storeOf || mapper.describe(source).segments[0].type !== 'snapshot') return mapping;
  // The origin of a classic snapshot keeps what it has grown by since.
  const { disk: origin } = mapper.map(name);
  const { size } = mapping.disk;
  if (origin.size <= size) return mapping;
  const pieces = [
    { disk: mapping.disk, offset: 0, length: size },
    { disk: origin, offset: size, length: origin.size - size },
  ];
  return { ...mapping, disk: new LinearDisk(name, pieces) };
}

function membersOf({ physical }: Mapping, { present }: Group): PhysicalVolume[] {
  const members = [...physical].flatMap((name) => present.get(name) ?? []);
  // Only a whole image has no members.
  return members.length > 0 ? members : [...present.values()];
}

/** Refuses a mapping that might join disks which do not belong together. */
function unambiguous(group: Group, map: () => Mapping): Mapping {
  if (group.isContested)
    throw damaged(
      'the disks disagree about its group, and neither has the newer metadata',
      'Open only disks that were last used together.',
    );
  const mapping = map();
  const members = membersOf(mapping, group);
  for (const member of members.length > 1 ? members : []) {
    const twin = group.doubtful.get(member);
    if (twin)
      throw damaged(
        `${namesOf(member, twin)} are copies of one physical volume, and either could belong to it`,
        'Open only one of the copies.',
      );
  }
  return mapping;
}

function reasonOfRole({ merging, storeOf, hasSnapshot }: Role): string | undefined {
  if (merging) return 'a snapshot is being merged into it; it is shown as the merge will leave it';
  if (hasSnapshot && !storeOf) return 'it has a snapshot, which a write would change too';
  return undefined;
}

function reasonOfState(
  name: string,
  { usedBy }: Role,
  { physical }: Mapping,
  mapper: Mapper,
): string | undefined {
  const { flags } = mapper.describe(name);
  if (usedBy !== undefined) return `it is a part of ${usedBy}`;
  if (flags.has('LOCKED')) return 'a pvmove of it is unfinished';
  if (!flags.has('WRITE')) return 'LVM has it marked as read-only';
  if (mapper.wasAway(physical)) return 'LVM has one of its physical volumes marked as missing';
  return undefined;
}

/** For the list only, so it takes what it can get. */
function claimedSize(entry: Section, extentBytes: number): number {
  const size = attempt(() =>
    entry.sections().reduce((sum, fields) => sum + fields.count('extent_count') * extentBytes, 0),
  );
  return Number.isSafeInteger(size) ? (size as number) : 0;
}
