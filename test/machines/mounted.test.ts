import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MiB } from '../../src/units.js';
import { put } from '../formats/vmdk/images.js';
import { blank, filesystem, linux, packed, scratch } from '../guest/build.js';
import { patchFile, peek } from '../support/files.js';
import { imgmount, lacksRoot, mountImage, tryImgmount } from '../support/mounts.js';
import { run } from '../support/run.js';
import { buildGroup } from '../volumes/lvm/build.js';
import { ovfText } from './ovf/build.js';
import { vmxText } from './vmx/build.js';

/** A Linux whose root lies across two disks, as a machine and as an appliance. */
function twoDisks() {
  const folder = scratch();
  const root = filesystem('ext4', 'root', linux(''));
  const { size } = fs.statSync(root);
  const places = [1, 2].map(() => blank(Math.ceil(size / MiB / 2) + 2));
  let done = 0;
  for (const piece of buildGroup(folder, { volumes: { root: size }, places }).pieces.root) {
    patchFile(piece.path, piece.offset, peek(root, done, piece.size));
    done += piece.size;
  }
  for (const [index, place] of places.entries()) packed(folder, `${index}.vmdk`, place);
  const ova = join(scratch(), 'vm.ova');
  put(folder, 'vm.ovf', ovfText([{ href: '0.vmdk' }, { href: '1.vmdk' }]));
  run('tar', ['-cf', ova, '-C', folder, 'vm.ovf', '0.vmdk', '1.vmdk']);
  const vmx = put(folder, 'vm.vmx', vmxText({ 'scsi0:0': '0.vmdk', 'scsi0:1': '1.vmdk' }));
  return { folder, vmx, ova };
}

function hostnameIn(image, ...flags) {
  const top = join(scratch(), 'guest');
  imgmount('files', image, top, ...flags);
  const name = run('cat', [join(top, 'etc/hostname')]);
  imgmount('unmount', top);
  return name;
}

describe.skipIf(lacksRoot)('a guest on two disks (mounting needs root)', () => {
  test('is shown whole by its machine, and one disk is never picked silently', () => {
    const { folder, vmx } = twoDisks();
    const mount = mountImage(scratch(), vmx);
    expect(run('ls', [mount.mountpoint])).toBe('disk.raw\ndisk2.raw\n');
    expect(mount.stderr).toContain('disk is 0.vmdk, disk2 is 1.vmdk');
    mount.unmount();
    expect(imgmount('info', vmx)).toContain('my--vg-root');
    expect(imgmount('fsck', vmx)).toContain('my--vg-root (ext4): clean');
    expect(hostnameIn(join(folder, 'vm.ovf'))).toBe('guest\n');
    const copy = join(scratch(), 'copy.qcow2');
    for (const words of [
      ['convert', vmx, copy],
      ['check', vmx],
      [vmx, put(scratch(), 'file', '')],
    ])
      expect(tryImgmount(...words)).toMatchObject({
        status: 1,
        stderr: expect.stringContaining('--disk NAME'),
      });
    imgmount('convert', vmx, copy, '--disk', 'scsi0:1');
    run('qemu-img', ['compare', copy, join(folder, '1.vmdk')]);
  });

  test('in an OVA needs --disk for a plain mount, and takes an overlay for each disk', () => {
    const { ova } = twoDisks();
    expect(tryImgmount(ova, join(scratch(), 'mnt')).stderr).toMatch(
      /2 disks.*--disk NAME.*--volumes/,
    );
    expect(imgmount('fsck', ova)).toContain('clean');
    const folder = scratch();
    const overlay = ['--overlay', join(folder, 'fix.qcow2')];
    const write = `write ${put(scratch(), 'name', 'renamed\n')} etc/hostname`;
    const commands = put(scratch(), 'commands', `rm etc/hostname\n${write}\n`);
    imgmount('exec', ova, ...overlay, '--', 'debugfs', '-wf', commands, '{my-vg/root}');
    expect(fs.readdirSync(folder)).toEqual(['fix-2.qcow2', 'fix.qcow2']);
    expect([hostnameIn(ova), hostnameIn(ova, ...overlay)]).toEqual(['guest\n', 'renamed\n']);
  });
});
