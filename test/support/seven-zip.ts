import { attempt } from './run.js';

/**
 * Requires 7-Zip, which reads images with code of its own, to open one without a warning and to
 * find the bytes of a raw file. `type` is its name for the format: vhd, vhdx, vmdk, vdi or qcow.
 */
export function sevenZipCompare(type, path, rawPath) {
  const script = '7zz t -t"$0" "$1" && 7zz x -so -t"$0" "$1" | cmp - "$2"';
  const { status, stdout, stderr } = attempt('bash', [
    '-o',
    'pipefail',
    '-c',
    script,
    type,
    path,
    rawPath,
  ]);
  if (status !== 0 || /^(Open )?(WARNINGS?|ERRORS?)/m.test(stdout))
    throw new Error(`7-Zip on ${path}: exit ${status}\n${stdout}${stderr}`);
}
