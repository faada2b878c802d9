import { printable } from '../../printable.js';
import {
  CHAIN_OPTIONS,
  command,
  imageOptionsOf,
  MACHINE_STATE_OPTION,
  PARENT_WRITE_OPTION,
  PROGRESS_HABIT,
  SALVAGE_OPTION,
} from '../options.js';
import { print } from '../output.js';
import { runTool } from '../run-tool.js';

export const commit = command({
  names: ['commit'],
  operands: ['OVERLAY'],
  summary: "Write an overlay's changes into its parent, and empty it",
  options: { ...SALVAGE_OPTION, ...PARENT_WRITE_OPTION, ...MACHINE_STATE_OPTION, ...CHAIN_OPTIONS },
  habits: { ...PROGRESS_HABIT, b: 'It commits into the nearest parent only.' },
  examples: [
    'imgmount exec disk.vmdk --overlay fix.qcow2 -- e2fsck -fy {2}',
    'imgmount commit fix.qcow2',
  ],

  async run(argv, [overlay = '']) {
    const { parent, emptied } = await runTool('Committing', 'commitImage', overlay, {
      ...imageOptionsOf(argv),
      salvage: argv.salvage,
    });
    const outcome = emptied
      ? `${parent} now has the changes. ${overlay} is empty`
      : `${parent} now has the changes that could be read. ${overlay} is damaged, and was not emptied`;
    print(printable(`${outcome}; delete it if you are done with it.`));
  },
});
