import { statSync } from 'node:fs';
import { mountInBackground, prepareJob } from '../../daemon/launch.js';
import { errorOf, type Mounted, type MountOptions } from '../../daemon/messages.js';
import { fileError } from '../../errors.js';
import { hostPath, ifPresent } from '../../host/paths.js';
import { isTerminal } from '../../host/streams.js';
import { isUrl } from '../../links.js';
import { shellQuote } from '../../printable.js';
import { formatSize, SECTOR } from '../../units.js';
import { terminalAsker } from '../asker.js';
import { takeDaemon } from '../head-start.js';
import { command, flag, imageOptionsOf, MOUNT_OPTIONS } from '../options.js';
import { notify, print, STDERR } from '../output.js';
import {
  chainLines,
  commandLines,
  guestCommands,
  hasMoreThanPartitions,
  volumeLines,
} from '../summary.js';

export const mount = command({
  names: ['mount'],
  operands: ['IMAGE', 'MOUNTPOINT'],
  summary: 'Show an image as MOUNTPOINT/disk.raw, read-write',
  options: {
    foreground: { ...flag('Stay attached; Ctrl-C unmounts'), alias: 'f' },
    ...MOUNT_OPTIONS,
  },
  examples: [
    'imgmount laptop.qcow2 /mnt/raw --volumes --key-file key',
    'imgmount evidence.vhdx /mnt/raw --overlay scratch.qcow2',
  ],

  async run(argv, [image = '', mountpoint = '']) {
    await refuseImageAsMountpoint(image, mountpoint);
    const options = imageOptionsOf(argv);
    if (!argv.foreground) {
      const mounted = await mountInBackground(image, mountpoint, options, {
        notify,
        asker: terminalAsker(),
        daemon: takeDaemon(),
      });
      return announce(mounted, options, mounted.logPath);
    }
    const { Supervisor } = await import('../../daemon/supervisor.js');
    const job = await prepareJob(image, mountpoint, options, notify);
    const failure = await new Supervisor(terminalAsker()).run(job, (message) => {
      if (message.kind === 'notice') notify(message.message);
      if (message.kind === 'ready') announce(message.mounted, options);
    });
    if (failure) throw errorOf(failure);
  },
});

/** Any regular file can be mounted on, so swapped arguments would otherwise hide the image. */
async function refuseImageAsMountpoint(image: string, mountpoint: string): Promise<void> {
  const target = ifPresent(() => statSync(hostPath(mountpoint)));
  if (!target?.isFile() || target.size === 0) return;
  const source = ifPresent(() => statSync(hostPath(image)));
  const { hasImageSignature } = await import('../../image/entry.js');
  const isImage = hasImageSignature(mountpoint);
  const isBundle = /\.hdd\/*$/.test(image);
  const isNoImage =
    !source || (source.isDirectory() && !isBundle) || (source.isFile() && source.size === 0);
  if (isNoImage && !isUrl(image)) {
    const cause = source ? 'it is not an image' : 'there is no such file';
    throw fileError(
      'invalid-argument',
      image,
      `${cause}. Are the arguments swapped? The image comes first: imgmount ${shellQuote(mountpoint)} ${shellQuote(image)}`,
    );
  }
  if (isImage)
    throw fileError(
      'invalid-argument',
      mountpoint,
      'it is a disk image, which a mount would hide. Give a directory or an empty file as the mount point.',
    );
}

function announce(mounted: Mounted, options: MountOptions, logPath?: string): void {
  const { path, size, readOnly, chain, mountpoint } = mounted;
  const { sectorBytes } = mounted.contents;
  if (sectorBytes !== SECTOR)
    notify(`${path} has ${sectorBytes}-byte sectors: give losetup --sector-size ${sectorBytes}.`);
  print(path);
  if (!isTerminal(STDERR)) return;
  const { contents, volumes } = mounted;
  const guest = guestCommands(volumes, mounted);
  const isRootShutOut = process.geteuid?.() !== 0 && !options.allowOther;
  const title = `To open ${guest?.what}${isRootShutOut ? ' (root cannot see this mount: make it with sudo or --allow-other)' : ''}:`;
  const lines = [
    ...chainLines(chain),
    `${formatSize(size)}, ${readOnly ? 'read-only' : 'read-write'}. ${volumeLines(STDERR, contents.kind, volumes, !options.volumes).join('\n')}`,
    ...(hasMoreThanPartitions(volumes) && !options.volumes
      ? ['To get a file for each of these, mount with --volumes.']
      : []),
    ...(guest ? commandLines(STDERR, title, guest.open) : []),
    ...commandLines(STDERR, 'When you are done:', [
      ...(guest?.close ?? []),
      `imgmount unmount ${shellQuote(mountpoint)}`,
    ]),
    ...(logPath ? [`I/O errors are logged in ${logPath}`] : []),
  ];
  print(lines, STDERR);
}
