import { printable } from '../../printable.js';
import { formatSize, parseSize } from '../../units.js';
import {
  CHAIN_OPTIONS,
  command,
  imageOptionsOf,
  MACHINE_STATE_OPTION,
  PARENT_WRITE_OPTION,
  SHRINK_OPTION,
} from '../options.js';
import { print } from '../output.js';
import { runTool } from '../run-tool.js';

export const resize = command({
  names: ['resize'],
  operands: ['IMAGE', 'SIZE'],
  summary: "Change the disk's size: to SIZE, or by +SIZE or -SIZE",
  options: { ...SHRINK_OPTION, ...PARENT_WRITE_OPTION, ...MACHINE_STATE_OPTION, ...CHAIN_OPTIONS },
  examples: ['imgmount resize disk.vmdk +10G', 'imgmount resize disk.qcow2 8G --shrink'],

  async run(argv, [image = '', size = '']) {
    const amount = parseSize(size.replace(/^[+-]/, ''), 'SIZE');
    const wanted = /^[+-]/.test(size)
      ? { by: size.startsWith('-') ? -amount : amount }
      : { to: amount };
    const [before, after] = await runTool('Resizing', 'resizeImage', image, wanted, {
      ...imageOptionsOf(argv),
      shrink: argv.shrink,
    });
    print(
      `${printable(image)}: the disk had ${formatSize(before)}, and now has ${formatSize(after)}.`,
    );
  },
});
