import * as fs from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { nameFromBytes, nameToBytes } from '../src/file-names.js';
import { tempFolder } from './support/files.js';
import { cleanUpUnder, IMGMOUNT, lacksRoot } from './support/mounts.js';
import { attempt } from './support/run.js';

test('any bytes come back from a name, and UTF-8 is read as such', () => {
  const piece = fc.oneof(
    fc.uint8Array({ maxLength: 3 }),
    fc.string({ unit: 'binary', maxLength: 2 }),
  );
  fc.assert(
    fc.property(fc.array(piece), (pieces) => {
      const bytes = Buffer.concat(pieces.map((one) => Buffer.from(one)));
      expect(nameToBytes(nameFromBytes(bytes))).toEqual(bytes);
    }),
  );
  expect(nameFromBytes(Buffer.from('e9c3a9f09f9280', 'hex'))).toBe('\udce9é💀');
});

/** Runs a script in a folder whose name is Latin-1, as is `$odd`. */
function inOddFolder(script) {
  const folder = cleanUpUnder(tempFolder());
  fs.symlinkSync(IMGMOUNT, join(folder, 'imgmount'));
  const start = `PATH=$0:$PATH; odd=$'caf\\xe9'; mkdir "$0/$odd"; cd "$0/$odd"
    qemu-img create -q -f qcow2 "$odd.qcow2" 1M; qemu-io -c 'write -q -P 65 0 512' "$odd.qcow2"`;
  return attempt('bash', ['-ec', `${start}\n${script}`, folder]);
}

describe('a name that is not UTF-8', () => {
  test('is opened, made, and printed as its bytes', () => {
    const { stdout, stderr } = inOddFolder(`
      imgmount info "$odd.qcow2" | head -1
      imgmount convert "$odd.qcow2" "$odd.vdi"; imgmount resize "$odd.vdi" 2M > /dev/null
      qemu-img compare "$odd.qcow2" "$odd.vdi" | tail -1`);
    expect({ stdout, stderr }).toEqual({
      stdout: 'caf\\xe9.qcow2: qcow2, version 3\nImages are identical.\n',
      stderr: '',
    });
  });

  test('is a parent that a qcow2 child can name for QEMU, and a VMDK cannot', () => {
    const { stdout, stderr } = inOddFolder(`
      imgmount create child.qcow2 --backing "$odd.qcow2"; qemu-io -r -c 'read -q -P 65 0 512' child.qcow2
      imgmount convert child.qcow2 - --to raw | head -c 2
      imgmount create "$odd.vmdk" 1M; imgmount create child.vmdk --backing "$odd.vmdk"`);
    expect({ stdout, stderr }).toEqual({
      stdout: 'AA',
      stderr: expect.stringMatching(/^imgmount: child.vmdk: .*UTF-8.*\n$/),
    });
  });

  test('is a child that guards its base', () => {
    const { stderr } = inOddFolder(`
      mv "$odd.qcow2" base.qcow2; qemu-img create -q -f qcow2 -b base.qcow2 -F qcow2 "$odd.qcow2"
      imgmount resize base.qcow2 2M`);
    expect(stderr).toContain('base of the snapshot caf\\xe9.qcow2');
  });

  test.skipIf(lacksRoot)(
    'is mounted and written, but is refused as a mount point or an argument (needs root)',
    () => {
      const { stdout, stderr } = inOddFolder(`
      imgmount "$odd.qcow2" ../mnt > /dev/null; imgmount list | grep -c 'caf.xe9.qcow2'
      printf B | dd of=../mnt/disk.raw conv=notrunc status=none; imgmount unmount "$odd.qcow2"
      imgmount exec "$odd.qcow2" --ephemeral -- head -c 2 {}
      imgmount "$odd.qcow2" mnt || imgmount exec "$odd.qcow2" -- cp {} "$odd.raw" || ls | wc -l`);
      expect(stdout).toBe('1\nBA1\n');
      expect(stderr).toMatch(
        /^imgmount: .*mnt: .*not valid UTF-8.*\nimgmount: caf\\xe9\.raw: .*not valid UTF-8.*\n$/,
      );
    },
  );
});
