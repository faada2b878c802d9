import { ImgmountError } from '../../errors.js';
import type { Placed } from '../../guest/tree.js';
import { isTerminal } from '../../host/streams.js';
import { shellQuote } from '../../printable.js';
import { formatSize } from '../../units.js';
import { accessFor, OPEN_GUEST_OPTIONS, ROOT_OPTION, withGuest } from '../open-guest.js';
import { command, flag } from '../options.js';
import { print, STDERR, table } from '../output.js';
import { commandLines } from '../summary.js';

export const files = command({
  names: ['files'],
  operands: ['IMAGE', 'DIR'],
  summary: "Show the guest's files in DIR, read-only by default",
  options: {
    write: flag('Write to the image'),
    'read-only': { ...flag('Only read, also with an overlay'), alias: 'r' },
    ...ROOT_OPTION,
    ...OPEN_GUEST_OPTIONS,
  },
  habits: { rw: 'Did you mean --write?', 'read-write': 'Did you mean --write?' },
  examples: [
    'imgmount files server.vmdk /mnt/guest',
    'imgmount files laptop.qcow2 /mnt/guest --overlay fix.qcow2',
  ],

  async run(argv, [image = '', given = '']) {
    if (argv.write && argv['read-only'])
      throw new ImgmountError(
        'invalid-argument',
        '--write and --read-only exclude each other. Give one.',
      );
    const writes = argv.write || argv.ephemeral || argv.overlay !== undefined;
    const access = accessFor(argv, writes && !argv['read-only']);
    await withGuest(image, argv, { access, folder: given }, async (guest, folder, keep) => {
      const { mountTree } = await import('../../guest/tree.js');
      const placed = mountTree(guest, { folder, access, root: argv.root });
      await keep();
      print(folder);
      if (isTerminal(STDERR)) print(summaryOf(folder, placed), STDERR);
    });
  },
});

function summaryOf(folder: string, placed: readonly Placed[]): string[] {
  const rows = placed.map(({ path, volume, writable, driver }) => [
    path === '/' ? folder : folder + path,
    volume.name,
    formatSize(volume.size),
    volume.filesystem,
    driver,
    writable ? 'read-write' : 'read-only',
  ]);
  return [
    ...table(STDERR, ['DIRECTORY', 'VOLUME', 'SIZE', 'FSTYPE', 'DRIVER', 'MODE'], rows),
    ...commandLines(STDERR, 'When you are done:', [`imgmount unmount ${shellQuote(folder)}`]),
  ];
}
