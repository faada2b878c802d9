import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { onTestFinished } from 'vitest';
import { listMounts } from '../../src/daemon/list.js';
import { mountAt, mountTable } from '../../src/host/mount-table.js';
import { startTimeOf } from '../../src/host/processes.js';
import { attempt, run } from './run.js';

export const ROOT = resolve(import.meta.dirname, '../..');
export const IMGMOUNT = join(ROOT, 'bin/imgmount.cjs');
export const CLIENT = join(import.meta.dirname, 'client.js');
export const TRANSPORTS = ['kernel', 'libfuse'];

/** Mounts and loop devices need root here. CI never skips for that. */
export const lacksRoot = process.getuid() !== 0 && !process.env.CI;

export const imgmount = (...args) => run(IMGMOUNT, args);
export const tryImgmount = (...args) => attempt(IMGMOUNT, args);
export const isRunning = (pid) => startTimeOf(pid) !== undefined;
export const sha1 = (bytes) => createHash('sha1').update(bytes).digest('hex');

export async function until(condition, what = String(condition), seconds = 30) {
  for (const deadline = Date.now() + seconds * 1000; !condition(); await sleep(10)) {
    if (Date.now() > deadline) throw new Error(`timed out waiting for ${what}`);
  }
}

/** However the test ends, nothing stays mounted or attached under `folder`. */
export function cleanUpUnder(folder) {
  onTestFinished(() => {
    const isInside = ({ mountpoint }) => mountpoint.startsWith(`${folder}/`);
    const daemons = listMounts().filter(
      (entry) => isInside(entry) && ['running', 'detached'].includes(entry.state),
    );
    const loops = run('losetup', ['-nl', '-O', 'NAME,BACK-FILE'])
      .split('\n')
      .filter((line) => line.includes(`${folder}/`));
    for (const { mountpoint } of mountTable().filter(isInside).reverse())
      attempt('umount', ['-lc', mountpoint], { timeout: 20_000 });
    for (const line of loops) attempt('losetup', ['-d', line.split(' ')[0]]);
    for (const { pid } of daemons) if (isRunning(pid)) attempt('kill', ['-9', pid]);
  });
  return folder;
}

/** Mounts in the background, on `folder/mnt`. */
export function mountImage(folder, image, ...flags) {
  cleanUpUnder(folder);
  const mountpoint = join(folder, 'mnt');
  const { status, stdout, stderr } = tryImgmount(image, mountpoint, ...flags);
  if (status !== 0) throw new Error(`mount of ${image}: ${stderr}`);
  const { pid, log } = listMounts().find((entry) => entry.mountpoint === mountpoint);
  return {
    mountpoint,
    raw: stdout.replace(/\n$/, ''),
    stderr,
    pid,
    readLog: () => fs.readFileSync(log, 'utf8'),
    unmount: () => imgmount('unmount', mountpoint),
  };
}

export const isMounted = (mountpoint) => mountAt(mountpoint) !== undefined;

export function clientInput(path, steps, settings = {}) {
  const encoded = steps.map(({ bytes, ...step }) =>
    bytes ? { ...step, length: bytes.length, data: bytes.toString('base64') } : step,
  );
  return JSON.stringify({ path, steps: encoded, ...settings });
}

/** Runs steps of `client.js` on a file. Each gives a result, or the name of an errno. */
export function onFile(path, steps, settings = {}) {
  const output = run(process.execPath, [CLIENT], {
    input: clientInput(path, steps, settings),
    timeout: 60_000,
  });
  return output
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
}

/** Starts a process that is killed, if it still runs, when the test ends. */
export function start(command, args, options = {}) {
  const child = spawn(command, args.map(String), options);
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name]?.on('data', (chunk) => (output[name] += chunk));
  child.stdin?.on('error', () => {});
  const exited = new Promise((done) => child.on('close', (code, signal) => done(code ?? signal)));
  onTestFinished(() => void child.kill('SIGKILL'));
  return { child, output, exited };
}

/** Mounts a guest's filesystem through a loop device for the length of `use`. */
export function withGuest(folder, file, options, use) {
  const guest = join(folder, 'guest');
  fs.mkdirSync(guest, { recursive: true });
  run('mount', ['-o', ['loop', ...options].join(','), file, guest]);
  const result = use(guest);
  run('umount', [guest]);
  return result;
}
