import { advice, type Advice } from '../../advice.js';
import { EncryptedDisk } from '../../crypto/encrypted-disk.js';
import type { HeaderSource, LuksHeader } from '../../crypto/luks/header.js';
import { hasSecondCopy } from '../../crypto/luks/luks2-copies.js';
import { unlockLuks } from '../../crypto/luks/unlock.js';
import { readLuksHeader, startsAsLuks } from '../../crypto/luks/versions.js';
import { readBytes } from '../../disk/disk.js';
import { Slice } from '../../disk/slice.js';
import { errorWith, ImgmountError } from '../../errors.js';
import { alignDown } from '../../units.js';
import { lockedOn, whyLocked } from '../shared/locked.js';
import type { NewVolume, OpenVolume, VolumeContext, VolumeKind } from '../volume.js';

type Container = { readonly member: OpenVolume } & (
  { readonly header: LuksHeader } | { readonly problem: Advice }
);

export const luks: VolumeKind<Container> = {
  name: 'LUKS header',
  recognise(member, context) {
    if (!isLuks(member)) return undefined;
    try {
      return { member, header: readLuksHeader(sourceOf(member), (text) => context.warn(text)) };
    } catch (error) {
      return { member, problem: problemOf(error) };
    }
  },
  assemble: (containers, context) => ({
    volumes: containers.map((container) => unlocked(container, context)),
  }),
};

function sourceOf({ disk }: OpenVolume): HeaderSource {
  return { size: disk.size, read: (offset, length) => readBytes(disk, offset, length) };
}

function isLuks(member: OpenVolume): boolean {
  const type = member.signature?.type;
  // One half of a mirror starts as the whole does, and must not be written alone.
  if (type?.endsWith('raid_member')) return false;
  const source = sourceOf(member);
  try {
    if (startsAsLuks(source)) return true;
  } catch (error) {
    // Nothing says that what cannot be read is LUKS.
    if (!(error instanceof ImgmountError)) throw error;
    return false;
  }
  // Under anything else, a second header is what is left of an earlier use.
  return (type === undefined || type === 'crypto_LUKS') && hasSecondCopy(source);
}

function unlocked(container: Container, { keys }: VolumeContext): NewVolume {
  const { member } = container;
  const volume = lockedOn(member);
  if ('problem' in container) return { ...volume, problem: container.problem };
  const { header } = container;
  let size = 0;
  try {
    size = sizeOfData(header, member.size);
    const cipher = unlockLuks(member.name, sourceOf(member), header, keys);
    const file = `${volume.name}.raw`;
    const data = new Slice(member.disk, file, header.dataOffset, size);
    return { ...volume, size, disk: new EncryptedDisk(data, file, cipher), isWholeDisk: true };
  } catch (error) {
    return { ...volume, size, problem: problemOf(error) };
  }
}

function sizeOfData(
  { dataOffset, dataBytes, sectorBytes }: LuksHeader,
  memberSize: number,
): number {
  if (dataOffset === 0)
    throw errorWith(
      'unsupported',
      advice('it is a detached LUKS header, whose data lies elsewhere.'),
    );
  const room = alignDown(memberSize - dataOffset, sectorBytes);
  if (room >= (dataBytes ?? sectorBytes)) return dataBytes ?? room;
  throw errorWith(
    'truncated',
    advice(
      `it ends before its encrypted data ${room > 0 ? 'does' : 'starts'}.`,
      'Give the whole disk, not a part of it or a backup of its header.',
    ),
  );
}

const problemOf = (error: unknown): Advice => whyLocked(error, 'Open it with cryptsetup.');
