import * as fs from 'node:fs';
import { join } from 'node:path';
import { tempFolder } from './files.js';
import { guestDisk } from './guest-disk.js';
import { ROOT } from './mounts.js';
import { attempt, run } from './run.js';

/**
 * Runs a script in mount and process namespaces of its own, where `user COMMAND` runs as nobody
 * and /dev/fuse is open to all. The host's device keeps its mode, and no daemon outlives the script.
 */
export function inSandbox(
  script,
  { fuseMode = 666, fuseConf = '', build = (folder) => guestDisk(folder, 'qcow2') } = {},
) {
  const folder = tempFolder();
  const image = build(folder);
  for (const name of ['dev', 'project', 'node']) fs.mkdirSync(join(folder, name));
  fs.writeFileSync(join(folder, 'fuse.conf'), fuseConf);
  run('chown', ['-R', 'nobody', folder]);
  fs.chmodSync(folder, 0o755);
  // The checkout and Node may lie in a home folder that others cannot enter.
  const setUp = `set -e; cd "$0"
    mount -t tmpfs tmpfs dev; mknod -m ${fuseMode} dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
    mount --bind fuse.conf /etc/fuse.conf; mount --bind "$1" project; mount --bind "$(dirname "$2")" node
    PATH=$PWD/node:$PATH; imgmount=$PWD/project/bin/imgmount.cjs
    user() { setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; }
    other() { setpriv --reuid=daemon --regid=daemon --clear-groups "$@"; }`;
  const namespaces = ['--mount', '--pid', '--fork', '--kill-child', '--mount-proc'];
  return {
    image,
    ...attempt('unshare', [
      ...namespaces,
      'sh',
      '-c',
      `${setUp}\n${script}`,
      folder,
      ROOT,
      process.execPath,
    ]),
  };
}
