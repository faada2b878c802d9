import { posix } from 'node:path';
import { fileError } from '../../errors.js';
import { HostFile } from '../../host/host-file.js';
import { cutOff } from '../../sources/archive.js';
import { glance, type Place, type Source } from '../../sources/source.js';
import type { MachineFile, MachineKind } from '../machine.js';
import { diskIn } from './blocks.js';
import { readDisks, type XvaDisk } from './records.js';

export const xva: MachineKind = {
  isSettings: (name) => posix.basename(name) === 'ova.xml',

  read(top, settingsName) {
    // A block that was cut off looks like one that was left out.
    if (!top.isComplete) throw cutOff(top, 'its end-of-archive marker is missing');
    const settings = top.at(settingsName);
    const disks = glance(settings, readDisks).map((disk): MachineFile => {
      const name = posix.join(posix.dirname(settingsName), disk.id);
      return {
        name,
        alias: disk.label,
        format: 'raw',
        source: () => sourceOf(disk, top.folder(name), settings),
      };
    });
    return { disks, files: disks };
  },
};

function sourceOf({ id, size }: XvaDisk, folder: Place, settings: Source): Source {
  const blocks = folder.series?.('');
  if (!blocks) throw withoutBlocks(folder);
  const { path } = folder;
  return {
    path,
    realPath: posix.join(posix.dirname(settings.realPath), id),
    identity: `${settings.identity}/${id}`,
    kind: 'file',
    origin: settings.origin,
    places: settings.places,
    version: () => settings.version(),
    whyNotWritable: () => 'an XVA is read in place.',
    open: () =>
      new HostFile(path, diskIn(folder, blocks, size), { writable: false, regular: true }),
  };
}

function withoutBlocks(folder: Place): Error {
  if (folder.names().length > 0) {
    return fileError(
      'unsupported',
      folder,
      "an XVA's blocks are read only from a tar archive.",
      'Open the .xva file, or pack ova.xml and the Ref directories with tar.',
    );
  }
  return fileError(
    'not-found',
    folder,
    'the XVA holds no data of this disk.',
    'Export the VM again, and not only its metadata.',
  );
}
