import { seededCrc32 } from '../../checksums.js';
import { padding, struct, text, u32, u64 } from '../../struct.js';
import { SECTOR } from '../../units.js';
import { damaged, type Finding, type Recogniser } from './signature.js';

const TYPE = 'LVM2_member';
const LABEL = struct('le', {
  id: text(8),
  sector: u64,
  crc: u32,
  contentsOffset: u32,
  type: text(8),
});
const PV_HEADER = struct('le', { uuid: text(32), deviceSize: padding(8) });
const LABEL_SECTORS = 4;
const CRC_SEED = 0xf597a6cf;

export const lvm: Recogniser = (probe) => {
  let found: Finding | undefined;
  for (let number = 0; number < LABEL_SECTORS; number++) {
    if (!probe.has('LABELONE', number * SECTOR)) continue;
    const sector = probe.bytes(number * SECTOR, SECTOR);
    const label = LABEL.decode(sector);
    if (label.type !== 'LVM2 001' || label.sector !== number) continue;
    found = damaged(TYPE);
    if (seededCrc32(sector.subarray(LABEL.offsets.contentsOffset), CRC_SEED) !== label.crc)
      continue;
    if (label.contentsOffset + PV_HEADER.bytes > SECTOR) continue;
    const { uuid } = PV_HEADER.decode(sector, label.contentsOffset);
    const groups = /^(.{6})(.{4})(.{4})(.{4})(.{4})(.{4})(.{6})$/.exec(uuid);
    return { type: TYPE, uuid: groups?.slice(1).join('-') };
  }
  return found;
};
