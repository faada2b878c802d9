import { printable } from '../../printable.js';
import type { VolumeKind } from '../volume.js';

/** By signature: what it is a part of, and what opens that. */
const STACKS = new Map([
  [
    'storage_spaces_member',
    ['a Storage Spaces pool', 'Attach all the disks of the pool to Windows'],
  ],
  ['zfs_member', ['a ZFS pool', 'Attach its file to a loop device, and use "zpool import"']],
  [
    'bcache',
    [
      'a bcache device',
      'Attach its file and that of its cache to loop devices, on a Linux with bcache',
    ],
  ],
]);

/** Names the stacks that imgmount does not open, so that their files are not missed in silence. */
export const unopened: VolumeKind<true> = {
  name: 'signature',
  recognise({ signature }, context) {
    const [stack, wayOut] = STACKS.get(signature?.type ?? '') ?? [];
    if (!stack) return undefined;
    const label = signature?.label ? ` (${printable(signature.label)})` : '';
    context.warn(`it is a part of ${stack}${label}, which imgmount does not open. ${wayOut}`);
    return true;
  },
  assemble: () => ({ volumes: [] }),
};
