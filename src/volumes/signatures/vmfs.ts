import { bytes, padding, struct, u16, u32 } from '../../struct.js';
import { MiB } from '../../units.js';
import type { Recogniser } from './signature.js';
import { hex32, labelOf } from './text.js';

const VOLUME_OFFSET = MiB;
const VOLUME = struct('le', { magic: u32, before: padding(528), uuid: bytes(35) });
const FILESYSTEM_OFFSET = 2 * MiB;
const FILESYSTEM = struct('le', {
  magic: u32,
  versions: padding(5),
  uuidTime: u32,
  uuidCounter: u32,
  uuidRandom: u16,
  uuidNode: bytes(6),
  mode: u32,
  label: bytes(128),
});

export const vmfsVolume: Recogniser = (probe) => {
  if (!probe.has('\x0d\xd0\x01\xc0', VOLUME_OFFSET) || probe.isInPartition(VOLUME_OFFSET))
    return undefined;
  return { type: 'VMFS_volume_member', uuid: labelOf(probe.decode(VOLUME, VOLUME_OFFSET).uuid) };
};

export const vmfs: Recogniser = (probe) => {
  if (!probe.has('\x5e\xf1\xab\x2f', FILESYSTEM_OFFSET) || probe.isInPartition(FILESYSTEM_OFFSET))
    return undefined;
  const info = probe.decode(FILESYSTEM, FILESYSTEM_OFFSET);
  const groups = [
    hex32(info.uuidTime),
    hex32(info.uuidCounter),
    info.uuidRandom.toString(16).padStart(4, '0'),
    info.uuidNode.toString('hex'),
  ];
  return { type: 'VMFS', label: labelOf(info.label), uuid: groups.join('-') };
};
