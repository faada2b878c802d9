// Serves an image through a filter. Arguments: the image, the mount point and the transport.
import { WritePolicy } from '../../src/disk/write-policy.js';
import { serveByKernel } from '../../src/fuse/kernel/index.js';
import { serveByLibfuse } from '../../src/fuse/libfuse.js';
import { RawFile } from '../../src/fuse/raw-files.js';
import { openImage } from '../../src/image/open-image.js';
import { XorFilter } from '../support/xor-filter.js';

const [path, mountpoint, transport] = process.argv.slice(2);
const disk = new WritePolicy(new XorFilter(openImage(path, { readOnly: true })), console.error);
const owner = { uid: 0, gid: 0, mode: 0o700 };
const files = [new RawFile('disk.raw', disk, owner, console.error)];
await (transport === 'kernel' ? serveByKernel : serveByLibfuse)(
  { disk, files, folder: owner, usedBytes: 0, freeBytes: () => 0, log: console.error },
  { mountpoint, source: path, readOnly: true },
  () => console.log('ready'),
  new AbortController().signal,
);
process.exit(0);
