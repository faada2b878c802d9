import { groupBy } from '../shared/group-by.js';
import { attempt } from '../shared/problems.js';
import { isRaidMember, signatureOf, typesIn } from '../signatures/index.js';
import { uuidOf } from '../signatures/text.js';
import type { NewVolume, OpenVolume, VolumeContext, VolumeKind } from '../volume.js';
import { arrayOf, isComplete, type Devices } from './array.js';
import { memberOf, type Member } from './member.js';

const TYPE = 'linux_raid_member';

/**
 * Linux's software RAID. It is asked before the partition `tables`, as a member can start with its
 * array's table. But only they can tell whether the end of a disk is that of its last partition.
 */
export function mdBefore(tables: readonly VolumeKind[]): VolumeKind<Member> {
  return {
    name: 'RAID metadata',

    recognise(volume, context) {
      // The partitions on a member that was not opened may be mere pieces.
      const isOnMember = volume.partition && isRaidMember(volume.members[0]?.signature);
      if (volume.signature?.type !== TYPE || isOnMember) return undefined;
      const { signature, table, partitions } = asSeenBy(tables, volume, context);
      if (signature?.type !== TYPE) return undefined;
      const member = memberOf(volume, signature.uuid !== volume.signature.uuid);
      if (!member) return undefined;
      const [uuid, label] = [uuidOf(member.uuid), member.name];
      if (uuid !== volume.signature.uuid) volume.signature = { type: TYPE, uuid, label };
      if (table && member.data.offset > 0)
        context.warn(
          'it is a RAID member, and also has a partition table, which is ignored as Linux ignores it. ' +
            'If the array no longer exists, remove its superblock with wipefs',
        );
      if (member.level === 1 && member.data.offset === 0 && volume.members.length === 0) {
        volume.table = table;
        volume.mirroredPartitions = partitions.map((one) => ({
          ...one,
          members: [volume],
          signature: one.disk && signatureOf(one.disk),
        }));
      }
      return member;
    },

    assemble(members, context, isLastChance) {
      // Even a whole array waits: a copy of a member, or a newer one, may yet appear.
      if (!isLastChance) return { volumes: [], waiting: members };
      const all = groupBy(members, ({ uuid, createdSeconds }) =>
        [uuid.toString('hex'), createdSeconds].join(),
      );
      // What the others lack may be one of the complete arrays, or lie inside one.
      const complete = all.filter(isComplete);
      if (complete.length === 0) for (const devices of all) warnOfDisguises(devices, context);
      const ready = complete.length > 0 ? complete : all;
      return {
        volumes: ready.map((devices) => arrayOf(devices, context)),
        waiting: all.filter((devices) => !ready.includes(devices)).flat(),
      };
    },
  };
}

/** A copy of the volume, with what the tables would say and make of it. */
function asSeenBy(
  tables: readonly VolumeKind[],
  volume: OpenVolume,
  context: VolumeContext,
): OpenVolume & { readonly partitions: readonly NewVolume[] } {
  const copy = { ...volume };
  const silent = { ...context, warn() {} };
  const partitions = tables.flatMap((kind) => {
    const table = attempt(() => kind.recognise(copy, silent));
    if (table === undefined || table instanceof Error) return [];
    return kind.assemble([table], silent, true).volumes;
  });
  return { ...copy, partitions };
}

/** An image that is opened without the rest of its array passes for a plain disk, and is writable. */
function warnOfDisguises(devices: Devices, context: VolumeContext): void {
  for (const { volume, data } of devices) {
    if (data.offset > 0 || volume.members.length > 0) continue;
    const content = volume.signature?.showsThrough;
    context.warn(
      `${volume.name} is a RAID member, and ${content ? `the ${typesIn(content)}` : 'what lies'} at its start ` +
        'belongs to the array. Writing to one member alone damages the array',
    );
  }
}
