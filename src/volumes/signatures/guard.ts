import type { VolumeKind } from '../volume.js';
import { isRaidMember, typesIn } from './signature.js';

/**
 * Takes the volumes whose first bytes mislead, and makes nothing of them. It is asked after the
 * partition tables and after any kind that assembles RAID, and before all others. So LVM or LUKS
 * never opens one half of a mirror, or the first stripe of an array.
 */
export const misleading: VolumeKind<true> = {
  name: 'signature',
  recognise({ signature, partition, members }, context) {
    if (signature?.rivals)
      context.warn(
        `it has the signatures of ${typesIn(signature)}, and nothing tells which one is in use. ` +
          'Check each without writing, before you mount or repair it',
      );
    if (signature?.showsThrough)
      context.warn(
        `it is a RAID member (${signature.type}), and the ${typesIn(signature.showsThrough)} at its ` +
          'start belongs to the array. Writing to one member alone damages the array',
      );
    const isOnMember = partition !== undefined && isRaidMember(members[0]?.signature);
    return signature?.rivals || isRaidMember(signature) || isOnMember ? true : undefined;
  },
  assemble: () => ({ volumes: [] }),
};
