import { attempt, run } from './run.js';

export const qemuImg = (...args) => run('qemu-img', args);

/** QEMU times its key derivation, and fails when that ends within one tick of the CPU clock. */
export function qemuImgWithKdf(...args) {
  for (let tries = 1; ; tries++) {
    try {
      return qemuImg(...args);
    } catch (error) {
      if (tries === 20 || !error.message.includes('accurate CPU usage')) throw error;
    }
  }
}

/** Runs qemu-io commands such as `write -P 7 0 4k`. */
export function qemuIo(format, path, commands) {
  const output = run('qemu-io', [
    '-t',
    'unsafe',
    '-f',
    format,
    ...commands.flatMap((command) => ['-c', command]),
    path,
  ]);
  if (/failed/i.test(output)) throw new Error(`qemu-io ${path}: ${output}`);
  return output;
}

/** Requires the same bytes as a raw file. */
export function qemuCompare(format, path, rawPath) {
  const output = qemuImg('compare', '-f', format, '-F', 'raw', path, rawPath);
  if (/mismatch/i.test(output)) throw new Error(`qemu-img compare ${path}: ${output}`);
}

/** Requires `qemu-img check` to find nothing, or with `leaks`, nothing worse. */
export function qemuCheck(format, path, { leaks = false } = {}) {
  const { status, stdout, stderr } = attempt('qemu-img', ['check', '-f', format, path]);
  if (status === 0 || (leaks && status === 3)) return;
  throw new Error(`qemu-img check ${path}: exit ${status}\n${stdout}${stderr.slice(0, 2000)}`);
}
