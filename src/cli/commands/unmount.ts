import { unmountAnything } from '../../daemon/unmount-guest.js';
import { command } from '../options.js';
import { notify } from '../output.js';

export const unmount = command({
  names: ['unmount', 'umount'],
  operands: ['MOUNTPOINT'],
  summary: 'Unmount, and wait until the image is flushed and unlocked',
  options: {},
  examples: ['imgmount unmount /mnt/raw'],
  run: (_argv, [mountpoint = '']) => unmountAnything(mountpoint, notify),
});
