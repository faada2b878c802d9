import { FormatOptions } from '../../formats/contract/format-options.js';
import { formatOptionsHelp } from '../format-options-help.js';
import {
  command,
  flag,
  FORCE_OPTION,
  FORMAT_OPTIONS,
  GUEST_OPTIONS,
  imageOptionsOf,
  OUTPUT_FORMAT,
  PROGRESS_HABIT,
  READ_OPTIONS,
  SALVAGE_OPTION,
  SNAPSHOT_OPTION,
} from '../options.js';
import { runTool } from '../run-tool.js';

export const convert = command({
  names: ['convert'],
  operands: ['IMAGE', 'OUTPUT'],
  summary: 'Copy an image, with its whole chain, into a new one',
  options: {
    to: OUTPUT_FORMAT,
    compress: flag('Compress the output (qcow2, or stream-optimized VMDK)'),
    ...FORMAT_OPTIONS,
    ...FORCE_OPTION,
    ...SALVAGE_OPTION,
    'sector-size': GUEST_OPTIONS['sector-size'],
    ...SNAPSHOT_OPTION,
    ...READ_OPTIONS,
  },
  habits: PROGRESS_HABIT,
  furtherHelp: (argv, [, output]) => formatOptionsHelp(argv.o, argv.to, output),
  examples: [
    'imgmount convert vm.ova disk.qcow2 --compress',
    'imgmount convert disk.vhdx out.vmdk -o subformat=streamOptimized',
    'imgmount convert disk.vmdk - --to raw | sha256sum',
    'imgmount convert disk.vmdk /dev/sdz --to raw --force',
  ],

  run: (argv, [image = '', output = '']) =>
    runTool('Converting', 'convertImage', image, output, {
      ...imageOptionsOf(argv),
      to: argv.to,
      compress: argv.compress,
      formatOptions: FormatOptions.parse(argv.o ?? []),
      force: argv.force,
      salvage: argv.salvage,
    }),
});
