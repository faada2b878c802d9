import { lockedOn, whyLocked } from '../shared/locked.js';
import { ReadOnlyDisk } from '../shared/read-only.js';
import type { NewVolume, OpenVolume, VolumeContext, VolumeKind } from '../volume.js';
import { acceptKeysOf, unlock } from './cipher.js';
import { layoutOf } from './layout.js';
import { readMetadata } from './metadata.js';
import { UnlockedDisk } from './unlocked-disk.js';

export const bitLocker: VolumeKind<OpenVolume> = {
  name: 'BitLocker metadata',
  recognise: (volume) => (volume.signature?.type === 'BitLocker' ? volume : undefined),
  assemble: (members, context) => ({ volumes: members.map((member) => unlocked(member, context)) }),
};

function unlocked(member: OpenVolume, context: VolumeContext): NewVolume {
  const { keys } = context;
  const warn = (message: string): void => context.warn(`${member.name}: ${message}`);
  const volume = lockedOn(member);
  let size = 0;
  try {
    // Whatever no key would help is found before one is asked for.
    const metadata = readMetadata(member.disk, warn);
    const layout = layoutOf(member.disk, metadata, warn);
    size = layout.size;
    const cipher = layout.coverage.hasCiphertext ? unlock(member.name, metadata, keys) : undefined;
    if (!cipher) acceptKeysOf(member.name, metadata, keys);
    const file = `${volume.name}.raw`;
    const disk = new UnlockedDisk(member.disk, file, layout, cipher);
    const readOnlyReason =
      layout.readOnlyReason ??
      (member.readOnlyReason && `${member.name} is read-only, as ${member.readOnlyReason}`);
    if (!readOnlyReason) return { ...volume, size, disk };
    return { ...volume, size, disk: new ReadOnlyDisk(disk, file, readOnlyReason), readOnlyReason };
  } catch (error) {
    return { ...volume, size, problem: whyLocked(error) };
  }
}
