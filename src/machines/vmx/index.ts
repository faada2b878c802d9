import { basename } from 'node:path';
import { fileError } from '../../errors.js';
import { candidatesIn } from '../../sources/names.js';
import { glance, type Source } from '../../sources/source.js';
import type { MachineKind } from '../machine.js';
import { badSettings, filesNamed } from '../named-files.js';
import { Dictionary } from './dictionary.js';

const BUSES = ['ide', 'scsi', 'sata', 'nvme'];
const DRIVE_KEY = /^((ide|scsi|sata|nvme)(\d{1,3}):(\d{1,3}))\.filename$/;
/** Four NVMe controllers and four SCSI ones take 64 disks each. */
const MOST_DRIVES = 1024;

export const vmx: MachineKind = {
  isLive: true,
  isSettings: (name) => /\.vmt?x$/i.test(name),

  read(top, name) {
    const settings = top.at(name);
    const dictionary = glance(settings, (file) => new Dictionary(file));
    const drives = hardDisksIn(dictionary);
    if (drives.length > MOST_DRIVES)
      throw badSettings(settings, `it lists more than ${MOST_DRIVES} disks`);
    // A machine with a virtual TPM has this key too, and still lists its disks.
    if (drives.length === 0 && dictionary.value('encryption.keysafe'))
      throw fileError(
        'unsupported',
        settings,
        'the machine is encrypted.',
        'Remove the encryption in VMware, and copy it again.',
      );
    const names = drives.map((drive) => dictionary.fileNames(`${drive}.filename`));
    const disks = filesNamed(top, settings, names).map((file, index) => ({
      ...file,
      alias: drives[index],
    }));
    return { disks, files: disks, activity: () => activityOf(settings, dictionary) };
  },

  activityBeside: (settings) => activityOf(settings),
};

/** Their addresses, such as `scsi0:0`. The disk that the machine boots from comes first. */
function hardDisksIn(dictionary: Dictionary): string[] {
  const bootDrive = dictionary.value('bios.hddorder')?.toLowerCase().split(',')[0]?.trim();
  const drives = dictionary.keys().flatMap((key) => {
    const [, drive, bus = '', controller, unit] = DRIVE_KEY.exec(key) ?? [];
    if (!drive || !dictionary.flag(`${drive}.present`)) return [];
    if (dictionary.flag(`${bus}${controller}.present`) === false) return [];
    const isOtherDevice =
      /cdrom|passthru/i.test(dictionary.value(`${drive}.devicetype`) ?? '') ||
      /^$|\.iso$|^auto detect$/i.test(dictionary.value(key) ?? '');
    const rank = (BUSES.indexOf(bus) * 1000 + Number(controller)) * 1000 + Number(unit);
    return isOtherDevice ? [] : { drive, rank: drive === bootDrive ? -1 : rank };
  });
  return drives.sort((a, b) => a.rank - b.rank).map(({ drive }) => drive);
}

function activityOf({ path, places }: Source, dictionary?: Dictionary): string | undefined {
  const stem = basename(path).replace(/\.\w+$/, '');
  const names = places[0].names();
  const ownFile = (ending: RegExp): string | undefined =>
    names.find((name) => name.startsWith(stem) && ending.test(name.slice(stem.length)));
  const diskLocks = new Set(
    dictionary &&
      hardDisksIn(dictionary).map((drive) => `${dictionary.fileNames(`${drive}.filename`)[0]}.lck`),
  );
  const lock =
    ownFile(/^(\.vmx\.lck|(-[\da-f]{8})?\.(vswp|vmem\.lck))$/i) ??
    names.find((name) => diskLocks.has(name));
  if (lock) return `running, or was not shut down (${lock} exists)`;
  // Deleting this file is how a suspended state is discarded, and the key then stays.
  const [stated] = (dictionary?.fileNames('checkpoint.vmstate') ?? []).flatMap((name) => [
    ...candidatesIn(places, name),
  ]);
  const state = stated ? basename(stated.path) : ownFile(/^(-[\da-f]{8})?\.vmss$/i);
  return state && `suspended (its memory is in ${state})`;
}
