import { FormatOptions } from '../../formats/contract/format-options.js';
import { parseSize } from '../../units.js';
import { formatOptionsHelp } from '../format-options-help.js';
import {
  command,
  FORCE_OPTION,
  FORMAT_OPTIONS,
  imageOptionsOf,
  OUTPUT_FORMAT,
  text,
  TRUST_OPTIONS,
} from '../options.js';
import { runTool } from '../run-tool.js';

export const create = command({
  names: ['create'],
  operands: ['IMAGE', '[SIZE]'],
  summary: 'Make an empty image, or a child of another',
  options: {
    format: OUTPUT_FORMAT,
    backing: text('The parent, which also gives the default size'),
    ...FORMAT_OPTIONS,
    ...FORCE_OPTION,
    ...TRUST_OPTIONS,
  },
  habits: { F: "Give the parent's format with -o backing_fmt=FORMAT." },
  furtherHelp: (argv, [image]) => formatOptionsHelp(argv.o, argv.format, image),
  examples: [
    'imgmount create disk.qcow2 20G -o cluster_size=128K',
    'imgmount create --format vhdx -o help',
    'imgmount create snap.vmdk --backing base.vmdk',
  ],

  run: ({ backing, ...argv }, [image = '', size]) =>
    runTool('Creating', 'createImage', image, {
      ...imageOptionsOf(argv),
      size: size === undefined ? undefined : parseSize(size, 'SIZE'),
      parent: backing,
      formatOptions: FormatOptions.parse(argv.o ?? []),
      force: argv.force,
    }),
});
