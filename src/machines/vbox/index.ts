import { fileError } from '../../errors.js';
import { processWithArguments } from '../../host/processes.js';
import { lastComponent } from '../../sources/names.js';
import { glance, type Place, type Source } from '../../sources/source.js';
import { MiB } from '../../units.js';
import type { MachineFile, MachineKind, Medium } from '../machine.js';
import { badSettings, filesNamed } from '../named-files.js';
import { attribute, children, parseXml } from '../xml.js';

/** Each snapshot repeats the machine's hardware. */
const LARGEST_VBOX = 16 * MiB;
/** VirtualBox allows 250 snapshots in a row, and each takes two levels. */
const DEEPEST_NESTING = 600;
const MOST_MEDIA = 4096;
const START_FLAG = '--startvm'; // eslint-disable-line no-restricted-syntax -- VirtualBox's flag

export const vbox: MachineKind = {
  isLive: true,
  isSettings: (name) => /\.vbox$/i.test(name),

  read(top, name) {
    const settings = top.at(name);
    const document = glance(settings, (file) => parseXml(file, LARGEST_VBOX, DEEPEST_NESTING));
    if (below(document, 'VirtualBox', 'MachineEncrypted').length > 0)
      return { disks: [], files: [], isEncrypted: true };
    const [machine] = below(document, 'VirtualBox', 'Machine');
    if (!machine) throw badSettings(settings, 'it has no <Machine>, as every .vbox has');
    const media = mediaOf(top, settings, machine);
    const attached = attachmentsOf(machine);
    if (attached.length > MOST_MEDIA)
      throw badSettings(settings, `it has more than ${MOST_MEDIA} disks`);
    const listed = new Map(media.map(({ uuid, file }) => [uuid, file]));
    const disks = attached.map((uuid) => ({
      ...(listed.get(uuid) ?? unlisted(top, settings, machine, uuid)),
      alias: uuid,
    }));
    return { disks, files: disks, media, activity: () => activityOf(machine) };
  },
};

function below(node: unknown, ...path: string[]): unknown[] {
  return path.reduce((nodes, name) => nodes.flatMap((one) => children(one, name)), [node]);
}

function uuidOf(node: unknown): string {
  return attribute(node, 'uuid')?.replace(/[{}]/g, '').toLowerCase() ?? '';
}

interface RegistryEntry extends Omit<Medium, 'file'> {
  readonly node: unknown;
  readonly isEncrypted: boolean;
}

/** The registry is a tree in which each disk holds its children. */
function mediaOf(top: Place, settings: Source, machine: unknown): Medium[] {
  const entries: RegistryEntry[] = [];
  const add = (node: unknown, parent?: RegistryEntry): void => {
    if (entries.length === MOST_MEDIA)
      throw badSettings(settings, `it lists more than ${MOST_MEDIA} disk images`);
    const hasKey = children(node, 'Property').some(
      (property) =>
        attribute(property, 'name') === 'CRYPT/KeyStore' && attribute(property, 'value'),
    );
    const isEncrypted = hasKey || (parent?.isEncrypted ?? false);
    entries.push({ node, uuid: uuidOf(node), parentUuid: parent?.uuid, isEncrypted });
  };
  for (const node of below(machine, 'MediaRegistry', 'HardDisks', 'HardDisk')) add(node);
  for (const entry of entries)
    for (const node of children(entry.node, 'HardDisk')) add(node, entry);
  const locations = entries.map(({ node, uuid }) => {
    const location = attribute(node, 'location');
    if (!location || !uuid)
      throw badSettings(settings, 'one of its <HardDisk> elements has no uuid or location');
    // The path is absolute if the snapshots were kept elsewhere.
    return [
      location,
      ...(/[\\/]Snapshots[\\/]/.test(location) ? [`Snapshots/${lastComponent(location)}`] : []),
    ];
  });
  const files = filesNamed(top, settings, locations);
  return entries.map(({ uuid, parentUuid, isEncrypted }, index) => ({
    uuid,
    parentUuid,
    file: { ...(files[index] as MachineFile), isEncrypted },
  }));
}

/** The UUIDs of the disks in the current state. Those under <Snapshot> are the past. */
function attachmentsOf(machine: unknown): string[] {
  const position = (device: unknown): number =>
    Number(attribute(device, 'port') ?? 0) * 256 + Number(attribute(device, 'device') ?? 0);
  // The controllers moved into <Hardware> with version 1.17 of the settings.
  return [machine, ...children(machine, 'Hardware')]
    .flatMap((node) => below(node, 'StorageControllers', 'StorageController'))
    .flatMap((controller) =>
      children(controller, 'AttachedDevice').toSorted((a, b) => position(a) - position(b)),
    )
    .filter((device) => attribute(device, 'type') === 'HardDisk')
    .flatMap((device) => children(device, 'Image').map(uuidOf));
}

/** The disks of a linked clone are listed by the machine that it was cloned from, and named by UUID. */
function unlisted(top: Place, settings: Source, machine: unknown, uuid: string): MachineFile {
  const folder = attribute(machine, 'snapshotFolder') ?? 'Snapshots';
  const names = ['vdi', 'vmdk', 'vhd'].map((ending) => `${folder}/{${uuid}}.${ending}`);
  if (names.some((name) => settings.places[0].find(name)))
    return filesNamed(top, settings, [names])[0] as MachineFile;
  return {
    name: uuid,
    source() {
      throw fileError(
        'not-found',
        settings,
        `it does not say where its disk ${uuid} is: VirtualBox.xml or another machine lists that.`,
        'Name the disk image itself.',
      );
    },
  };
}

/** VirtualBox leaves no lock file, so only a machine that runs on this host is noticed. */
function activityOf(machine: unknown): string | undefined {
  const state = attribute(machine, 'stateFile');
  if (state) return `in a saved state (its memory is in ${lastComponent(state)})`;
  // The manager passes the UUID, a desktop shortcut puts it in braces, and a person types the name.
  const pid = [uuidOf(machine), `{${uuidOf(machine)}}`, attribute(machine, 'name')]
    .map((id) => id && processWithArguments(START_FLAG, Buffer.from(id).toString('latin1')))
    .find(Boolean);
  return pid ? `running (process ${pid})` : undefined;
}
