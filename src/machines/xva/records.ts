import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { damaged } from '../../sources/archive.js';
import { MiB } from '../../units.js';
import { children, parseXml } from '../xml.js';

/** `ova.xml` is one XML-RPC value, with a copy of each database record that concerns the VM. */

/** A virtual disk (VDI). */
export interface XvaDisk {
  /** `Ref:7`, which is also the folder of its blocks. */
  readonly id: string;
  readonly label: string | undefined;
  readonly size: number;
}

type Struct = ReadonlyMap<string, unknown>;

/** A VM takes some 50 KiB, and its UEFI variables and TPM a few hundred more. */
const LARGEST_SETTINGS = 4 * MiB;
const REFERENCE = /^Ref:\d{1,20}$/;

/** The disks that an export holds, in the order of their devices. */
export function readDisks(file: HostFile): XvaDisk[] {
  const recordsOf = readRecords(file);
  const [machines, disks, stores] = [recordsOf('VM'), recordsOf('VDI'), recordsOf('SR')];
  const current = [...machines].filter(([, machine]) => !isSet(machine, 'is_a_snapshot'));
  const owners = new Set((current.length > 0 ? current : [...machines]).map(([id]) => id));
  if (owners.size === 0) throw damaged(file, 'it describes no VM');
  // A suspended VM's memory is a VDI too, but no drive (VBD) leads to it.
  const drives = [...recordsOf('VBD').values()]
    .filter((drive) => textOf(drive, 'type').toUpperCase() !== 'CD' && !isSet(drive, 'empty'))
    .filter((drive) => {
      const owner = textOf(drive, 'VM');
      if (!machines.has(owner)) throw damaged(file, 'one of its drives belongs to no VM');
      return owners.has(owner);
    })
    .sort((a, b) => positionOf(a) - positionOf(b));
  return [...new Set(drives.map((drive) => textOf(drive, 'VDI')))].flatMap((id) => {
    const disk = disks.get(id);
    if (!disk || !REFERENCE.test(id)) throw damaged(file, 'one of its drives has no disk record');
    const store = stores.get(textOf(disk, 'SR'));
    if (store && textOf(store, 'content_type') === 'iso') return [];
    const size = textOf(disk, 'virtual_size');
    if (!/^\d{1,15}$/.test(size)) throw damaged(file, `the disk ${id} has no valid size`);
    return [{ id, label: textOf(disk, 'name_label') || undefined, size: Number(size) }];
  });
}

/** The records of a class, by their references. */
function readRecords(file: HostFile): (className: string) => Map<string, Struct> {
  const document = parseXml(file, LARGEST_SETTINGS);
  if (children(document, 'appliance').length > 0) {
    throw fileError(
      'unsupported',
      file,
      'it describes an XVA of version 1, which is not read.',
      "Unpack it, and join each disk's chunks with zcat.",
    );
  }
  const objects = children(structIn(children(document, 'value')[0]).get('objects'), 'array')
    .flatMap((array) => children(array, 'data'))
    .flatMap((data) => children(data, 'value'))
    .map(structIn);
  return (className) =>
    new Map(
      objects
        .filter((object) => textOf(object, 'class') === className)
        .map((object) => [textOf(object, 'id'), structIn(object.get('snapshot'))]),
    );
}

function structIn(value: unknown): Struct {
  const members = children(children(value, 'struct')[0], 'member');
  return new Map(
    members.map((member) => [scalar(children(member, 'name')[0]), children(member, 'value')[0]]),
  );
}

/** Its text, with or without an element around it that gives the type. */
function scalar(value: unknown): string {
  const [text] = typeof value === 'object' && value ? (Object.values(value) as unknown[]) : [value];
  return typeof text === 'string' ? text : '';
}

const textOf = (record: Struct, key: string): string => scalar(record.get(key));
const isSet = (record: Struct, key: string): boolean => /^(1|true)$/i.test(textOf(record, key));

/** A drive's place is a number, or a name such as `xvdb`. Any other comes last. */
function positionOf(drive: Struct): number {
  const device = textOf(drive, 'userdevice');
  if (/^\d{1,9}$/.test(device)) return Number(device);
  const letter = /^(?:xvd|hd|sd)([a-z])$/.exec(device)?.[1];
  return letter ? letter.charCodeAt(0) - 'a'.charCodeAt(0) : Number.MAX_SAFE_INTEGER;
}
