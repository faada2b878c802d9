import { ImgmountError } from '../../errors.js';
import { FormatOptions } from '../../formats/contract/format-options.js';
import {
  CHAIN_OPTIONS,
  command,
  imageOptionsOf,
  list,
  MACHINE_STATE_OPTION,
  PARENT_WRITE_OPTION,
  PROGRESS_HABIT,
  SHRINK_OPTION,
} from '../options.js';
import { runTool } from '../run-tool.js';

const KEYS = 'compat, refcount_bits, lazy_refcounts, backing_file, backing_fmt, size';

export const amend = command({
  names: ['amend'],
  operands: ['IMAGE'],
  summary: "Change a qcow2's version, refcounts, parent or size",
  options: {
    o: list('What to change, as key=value,...'),
    ...SHRINK_OPTION,
    ...PARENT_WRITE_OPTION,
    ...MACHINE_STATE_OPTION,
    ...CHAIN_OPTIONS,
  },
  habits: PROGRESS_HABIT,
  examples: [
    'imgmount amend disk.qcow2 -o compat=1.1,refcount_bits=64,lazy_refcounts=off',
    'imgmount amend snap.qcow2 -o backing_file=base.vmdk,backing_fmt=vmdk,size=9G',
  ],

  run(argv, [image = '']) {
    if (!argv.o)
      throw new ImgmountError(
        'invalid-argument',
        `there is nothing to change. Give -o key=value with any of ${KEYS}.`,
      );
    return runTool('Amending', 'amendImage', image, FormatOptions.parse(argv.o), {
      ...imageOptionsOf(argv),
      shrink: argv.shrink,
    });
  },
});
