import { spawn } from 'node:child_process';
import * as fs from 'node:fs';
import { extname, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { IMGMOUNT, run } from './shell.js';

/** Each contender mounts an image, and resolves to `{ raw, pid, stop }`. */

export const imgmount =
  (...flags) =>
  async (image, { readOnly, flags: rowFlags = [] } = {}) => {
    const raw = run(
      IMGMOUNT,
      image,
      'mnt',
      '--allow-parent-write',
      ...(readOnly ? ['-r'] : []),
      ...rowFlags,
      ...flags,
    ).trim();
    const pid = () =>
      JSON.parse(run(IMGMOUNT, 'list', '--json')).find(({ path }) => path === raw).pid;
    return { raw, pid, stop: async () => run(IMGMOUNT, 'unmount', 'mnt') };
  };

export const qemu =
  (aio) =>
  async (image, { readOnly, keyFile, peerWritesThrough } = {}) => {
    const raw = resolve('export');
    const format = extname(image).slice(1);
    const key = keyFile
      ? `,${format === 'luks' ? '' : 'encrypt.format=luks,encrypt.'}key-secret=key`
      : '';
    fs.writeFileSync(raw, '');
    const common = `discard=unmap,read-only=${readOnly ? 'on' : 'off'}`;
    const protocol = image.startsWith('http:')
      ? `driver=http,url=${image}`
      : `driver=file,filename=${image},aio=${aio}`;
    const daemon = spawn(
      'qemu-storage-daemon',
      [
        ...(keyFile ? ['--object', `secret,id=key,file=${keyFile}`] : []),
        ...['--blockdev', `${protocol},node-name=file,${common}`],
        ...['--blockdev', `driver=${format},node-name=disk,file=file,${common}${key}`],
        ...[
          '--export',
          `type=fuse,id=export,node-name=disk,mountpoint=${raw},writable=${readOnly ? 'off' : 'on'},allow-other=off,writethrough=${peerWritesThrough ? 'on' : 'off'}`,
        ],
      ],
      { stdio: 'inherit' },
    );
    const { exited } = await untilMounted(daemon, raw);
    // It must unmount by itself: unmounted from outside, it spins for ever.
    return { raw, pid: () => daemon.pid, stop: () => (daemon.kill('SIGTERM'), exited) };
  };

/** A bare FUSE loop on a raw file. With `cold`, the limit is the disk, so it is that file itself. */
export async function limit(image, { cold } = {}) {
  if (cold) return { raw: resolve(image), stop: () => undefined };
  if (!fs.existsSync('limit'))
    run('cc', '-O2', '-o', 'limit', join(import.meta.dirname, 'limit.c'));
  const raw = resolve('export');
  fs.writeFileSync(raw, '');
  const { exited } = await untilMounted(spawn('./limit', [image, raw], { stdio: 'inherit' }), raw);
  return { raw, stop: () => (run('umount', '--lazy', raw), exited) };
}

async function untilMounted(daemon, path) {
  const exited = new Promise((done) => daemon.on('exit', done));
  while (!fs.readFileSync('/proc/self/mountinfo', 'utf8').includes(` ${path} `)) {
    if (daemon.exitCode !== null) throw new Error(`${daemon.spawnfile} did not start`);
    await sleep(2);
  }
  return { exited };
}

export async function withMount(contender, image, row, work) {
  const mount = await contender(image, row);
  try {
    return await work(mount);
  } finally {
    await mount.stop();
  }
}

export const peakMiB = (pid) =>
  Number(/VmHWM:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
