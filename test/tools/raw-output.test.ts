import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../src/units.js';
import { peek, tempFolder } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import { cleanUpUnder, IMGMOUNT, lacksRoot, tryImgmount } from '../support/mounts.js';
import { qemuCompare, qemuIo } from '../support/qemu.js';
import { attempt, run } from '../support/run.js';

function imageWithHoles(folder) {
  const image = emptyImage(folder);
  qemuIo('qcow2', image, ['write -P 5 1M 1500k', 'write -z 2M 64k', 'write -P 6 6M 512']);
  return image;
}

test('convert streams a raw disk to standard output', () => {
  const folder = tempFolder();
  const image = imageWithHoles(folder);
  const shell = (script) =>
    attempt('bash', ['-o', 'pipefail', '-c', script, IMGMOUNT, image], { cwd: folder });
  expect(shell('"$0" convert "$1" - --to raw | cat > piped')).toMatchObject({
    status: 0,
    stderr: '',
  });
  qemuCompare('qcow2', image, join(folder, 'piped'));
  expect(shell('"$0" convert "$1" - --to raw | head -c 1 | wc -c')).toMatchObject({
    status: 0,
    stdout: '1\n',
  });
  expect(shell('"$0" convert "$1" - --to raw > /dev/full').stderr).toMatch(
    /standard output: .*full/,
  );
  expect(shell('"$0" convert "$1" - --to raw >> "$1"').stderr).toContain('which is being read');
  expect(shell('script -qec "$0 convert $1 - --to raw" /dev/null').stdout).toContain(
    'it is a terminal',
  );
  expect(fs.readdirSync(folder).sort()).toEqual(['disk.qcow2', 'piped']);
});

describe.skipIf(lacksRoot)('convert onto a block device (needs root)', () => {
  function deviceOf(folder, size) {
    const file = join(folder, `device-${size}`);
    fs.writeFileSync(file, Buffer.alloc(size, 0xee));
    return { file, device: run('losetup', ['-f', '--show', file]).trim() };
  }

  test('fills it, zeros included, and leaves what lies past the disk', () => {
    const folder = cleanUpUnder(tempFolder());
    const [image, { file, device }] = [imageWithHoles(folder), deviceOf(folder, 9 * MiB)];
    fs.symlinkSync(device, join(folder, 'by-id'));
    const { status, stderr } = tryImgmount(
      'convert',
      image,
      join(folder, 'by-id'),
      '--to',
      'raw',
      '--force',
    );
    expect({ status, stderr }).toEqual({
      status: 0,
      stderr: expect.stringContaining('last 1 MiB'),
    });
    expect(peek(file, 8 * MiB, MiB).equals(Buffer.alloc(MiB, 0xee))).toBe(true);
    fs.writeFileSync(join(folder, 'start'), peek(file, 0, 8 * MiB));
    qemuCompare('qcow2', image, join(folder, 'start'));
  });

  test('is refused without --force, or if it is too small, mounted, or the source itself', () => {
    const folder = cleanUpUnder(tempFolder());
    const image = imageWithHoles(folder);
    const [small, large] = [deviceOf(folder, 4 * MiB), deviceOf(folder, 8 * MiB)];
    const refusal = (from, { device }, ...flags) =>
      tryImgmount('convert', from, device, '--to', 'raw', ...flags).stderr;
    expect(refusal(image, large)).toContain('add --force');
    expect(refusal(image, small, '--force')).toContain('Use a larger device');
    expect(refusal(large.file, large, '--force')).toContain('which is being read');
    for (const { file } of [small, large])
      expect(fs.readFileSync(file).every((byte) => byte === 0xee)).toBe(true);
    run('sh', [
      '-ec',
      'mkfs.ext4 -q "$0"; mkdir "$1"; mount "$0" "$1"',
      large.device,
      join(folder, 'guest'),
    ]);
    expect(refusal(image, large, '--force')).toContain('in use');
  });
});
