import { join } from 'node:path';
import { KiB } from '../../../src/units.js';
import { headerOf, makeVdi } from '../../formats/vdi/images.js';
import { put } from '../../formats/vmdk/images.js';
import { memoryFolder } from '../../support/files.js';

export const MACHINE_UUID = '0b0b0b0b-1111-4222-8333-444455556666';

/** As VirtualBox prints it: the first three groups are stored with their low byte first. */
export function uuidOf({ path }) {
  const bytes = Buffer.from(headerOf(path).uuid);
  for (const [start, end] of [
    [0, 4],
    [4, 6],
    [6, 8],
  ])
    bytes.subarray(start, end).reverse();
  return bytes.toString('hex').replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

export const medium = (disk, location, inside = '') =>
  `<HardDisk uuid="{${uuidOf(disk)}}" location="${location}" format="VDI">${inside}</HardDisk>`;

/** The disks come in the order of their ports, which is not that of their elements. */
export const controllers = (...disks) =>
  `<StorageControllers><StorageController name="SATA" type="AHCI">
    <AttachedDevice type="DVD" port="9" device="0"><Image uuid="{${MACHINE_UUID}}"/></AttachedDevice>
    ${disks
      .map(
        (disk, port) =>
          `<AttachedDevice type="HardDisk" port="${port}" device="0"><Image uuid="{${uuidOf(disk)}}"/></AttachedDevice>`,
      )
      .reverse()
      .join('\n')}
  </StorageController></StorageControllers>`;

export const vboxText = (media, rest, attributes = '') =>
  `<?xml version="1.0"?>
<VirtualBox xmlns="http://www.virtualbox.org/" version="1.19-linux">
<Machine uuid="{${MACHINE_UUID}}" name="vm" snapshotFolder="Snapshots" ${attributes}>
<MediaRegistry><HardDisks>${media}</HardDisks></MediaRegistry>
${rest}
</Machine></VirtualBox>`;

/** A base and the child that the machine runs on. */
export function snapshotted({ attributes, property = '' } = {}) {
  const folder = memoryFolder();
  const size = 64 * KiB;
  const base = makeVdi(join(folder, 'base.vdi'), {
    size,
    blocks: [
      [0, 1],
      [1, 2],
    ],
  });
  const child = makeVdi(join(folder, 'Snapshots/now.vdi'), {
    size,
    blocks: [[1, 3]],
    parent: base,
  });
  const media = medium(base, 'base.vdi', property + medium(child, 'Snapshots\\now.vdi'));
  const past = `<Snapshot name="clean"><Hardware>${controllers(base)}</Hardware></Snapshot>`;
  const text = vboxText(media, `${past}<Hardware>${controllers(child)}</Hardware>`, attributes);
  return { folder, base, child, vbox: put(folder, 'vm.vbox', text) };
}
