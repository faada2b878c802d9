import { ImgmountError } from '../../errors.js';
import {
  CHAIN_OPTIONS,
  command,
  imageOptionsOf,
  JSON_OPTION,
  KEY_OPTION,
  MACHINE_STATE_OPTION,
  PARENT_WRITE_OPTION,
  READ_OPTIONS,
} from '../options.js';
import { print, printJson } from '../output.js';
import { runTool } from '../run-tool.js';
import { snapshotLines } from './info.js';

const CHANGES = ['create', 'revert', 'delete'] as const;

export const snapshot = command({
  names: ['snapshot'],
  operands: ['list|create|revert|delete', 'IMAGE', '[NAME]'],
  summary: "Manage a qcow2's internal snapshots",
  options: {
    ...JSON_OPTION,
    ...PARENT_WRITE_OPTION,
    ...MACHINE_STATE_OPTION,
    format: CHAIN_OPTIONS.format,
    'allow-path': CHAIN_OPTIONS['allow-path'],
    ...KEY_OPTION,
    'force-share': READ_OPTIONS['force-share'],
  },
  habits: {
    l: 'Use "imgmount snapshot list IMAGE".',
    c: 'Use "imgmount snapshot create IMAGE NAME".',
    a: 'Use "imgmount snapshot revert IMAGE NAME".',
    d: 'Use "imgmount snapshot delete IMAGE NAME".',
  },
  examples: [
    'imgmount snapshot create disk.qcow2 before-fsck',
    'imgmount snapshot revert disk.qcow2 before-fsck',
  ],

  async run(argv, [action, image = '', name]) {
    const options = imageOptionsOf(argv);
    if (action === 'list' && name === undefined) {
      const [{ listSnapshots }, { snapshotReport }] = await Promise.all([
        import('../../tools/snapshot.js'),
        import('../../tools/info.js'),
      ]);
      const snapshots = listSnapshots(image, options).map(snapshotReport);
      if (argv.json) return printJson(snapshots);
      return void print(snapshots.length > 0 ? snapshotLines(snapshots) : 'It has no snapshots.');
    }
    const change = CHANGES.find((known) => known === action);
    if (!change || name === undefined) {
      throw new ImgmountError(
        'invalid-argument',
        'use "imgmount snapshot list IMAGE", or "imgmount snapshot create|revert|delete IMAGE NAME".',
      );
    }
    await runTool('Working', 'changeSnapshot', image, change, name, options);
  },
});
