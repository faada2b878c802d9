import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import * as library from '../../dist/index.js';
import { COMMANDS } from '../../src/cli/commands/index.js';
import { MiB } from '../../src/units.js';
import { put } from '../formats/vmdk/images.js';
import { ovfText, pack } from '../machines/ovf/build.js';
import { vmxText } from '../machines/vmx/build.js';
import { thrownBy } from '../support/disks.js';
import { patchFile, tempFolder } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import { cleanUpUnder, IMGMOUNT, lacksRoot, start, tryImgmount } from '../support/mounts.js';
import { qemuImg, qemuIo } from '../support/qemu.js';
import { run } from '../support/run.js';

const child = (folder, parent, format = 'qcow2') =>
  emptyImage(folder, 'qcow2', MiB, 'child.qcow2', '-u', '-b', parent, '-F', format);

/** Each makes an image whose errors have remedies that only some commands offer. */
const TROUBLES = {
  cutOff(folder) {
    const path = child(folder, emptyImage(folder));
    qemuIo('qcow2', path, ['write 0 1M']);
    fs.truncateSync(path, MiB);
    return path;
  },
  noSignature: (folder) => emptyImage(folder, 'raw', MiB, 'disk.vmdk'),
  noParent: (folder) => child(folder, 'gone.qcow2'),
  farParent: (folder) => child(folder, emptyImage(tempFolder(), 'raw'), 'raw'),
  twoDisks: (folder) =>
    pack(folder, {
      'vm.ovf': ovfText([{ href: 'a.img' }, { href: 'b.img' }]),
      'a.img': 'a',
      'b.img': 'b',
    }),
  base(folder) {
    const path = emptyImage(folder);
    child(folder, path);
    return path;
  },
  protectedFile(folder) {
    const path = emptyImage(folder);
    fs.chmodSync(path, 0o444);
    return path;
  },
  suspended(folder) {
    put(folder, 'vm.vmx', vmxText({ 'scsi0:0': 'disk.vmdk' }));
    put(folder, 'vm.vmss', '');
    return emptyImage(folder, 'vmdk');
  },
  changedParent(folder) {
    const base = emptyImage(folder, 'vmdk');
    const path = emptyImage(folder, 'vmdk', 8 * MiB, 'child.vmdk', '-b', base, '-F', 'vmdk');
    qemuIo('vmdk', path, ['write 0 512']);
    qemuIo('vmdk', base, ['write 0 512']);
    return path;
  },
};

/** What each command is given, beside the image. */
const LINES = {
  mount: (image, other) => ['mount', image, other, '--read-write'],
  exec: (image) => ['exec', image, '--', 'cp', '{}', '/dev/null'],
  files: (image, other) => ['files', image, other, '--write'],
  fsck: (image) => ['fsck', image, '--repair'],
  chroot: (image) => ['chroot', image, '--', 'true'],
  unmount: (image) => ['unmount', image],
  list: (image) => ['list', image],
  completion: (image) => ['completion', image],
  info: (image) => ['info', image],
  map: (image) => ['map', image],
  check: (image) => ['check', image, '--repair', 'leaks'],
  create: (image, other) => ['create', `${other}.qcow2`, '--backing', image],
  convert: (image, other) => ['convert', image, `${other}.qcow2`],
  resize: (image) => ['resize', image, '512K'],
  amend: (image) => ['amend', image, '-o', 'size=512K'],
  snapshot: (image) => ['snapshot', 'create', image, 'one'],
  commit: (image) => ['commit', image],
};

const optionsOf = (name) => [
  ...Object.keys(COMMANDS.find(({ names }) => names[0] === name)?.options ?? COMMANDS[0].options),
  'help',
];

/** Each flag in some advice, with the command that it is meant for. */
function flagsIn(text, speaker) {
  return text.split('\n').flatMap((line) =>
    line.split(/(?=imgmount [a-z]+ )|"/).flatMap((piece) => {
      const meant = /^imgmount ([a-z]+) /.exec(piece)?.[1] ?? speaker;
      return [...piece.matchAll(/(?<=\s)--([a-z][\w-]*)/g)].map(([, flag]) => ({
        meant,
        flag,
        line,
      }));
    }),
  );
}

test('every command is tried', () => {
  expect(Object.keys(LINES).sort()).toEqual(COMMANDS.map(({ names }) => names[0]).sort());
});

test.skipIf(lacksRoot).each(Object.keys(LINES))(
  'the errors of %s name only options that it takes (needs root)',
  async (name) => {
    const troubles = Object.values(TROUBLES).slice(0, optionsOf(name).length > 2 ? undefined : 1);
    const runs = troubles.map((make) => {
      const folder = cleanUpUnder(tempFolder());
      return start(IMGMOUNT, LINES[name](make(folder), join(folder, 'other')));
    });
    expect(await Promise.all(runs.map(({ exited }) => exited))).toContain(name === 'fsck' ? 8 : 1);
    const said = runs
      .map(
        ({ output }) =>
          output.stderr + (name === 'info' ? output.stdout.match(/^problem.*/m) : output.stdout),
      )
      .join('\n');
    const flags = flagsIn(said, name);
    expect(flags.filter(({ meant, flag }) => !optionsOf(meant).includes(flag))).toEqual([]);
    if (troubles.length > 1) expect(flags).not.toEqual([]);
    expect(said).not.toContain(`run "imgmount ${name}"`);
  },
);

test("the library's errors and notices name its options, and no flag", () => {
  const said = Object.values(TROUBLES).flatMap((make) => {
    const [path, onNotice] = [make(tempFolder()), vi.fn()];
    let disk;
    const { message } = thrownBy(() => {
      disk = library.open(path, { onNotice });
      disk.read(0, MiB);
      disk.write(0, Buffer.of(1));
    });
    disk?.close();
    return [message, ...onNotice.mock.calls.flat()];
  });
  expect(flagsIn(said.join('\n'), 'library').filter(({ meant }) => meant === 'library')).toEqual(
    [],
  );
  for (const option of [
    'overlay',
    'format: "raw"',
    'backing',
    'allowPaths: ["/',
    'disk',
    'allowParentWrite',
    'ignoreMachineState',
    'ignoreParentId',
  ])
    expect(said.join('\n')).toContain(`the option ${option}`);
});

describe('advice that would be wrong', () => {
  test('converting an image onto itself blames no other process', () => {
    const path = emptyImage(tempFolder());
    const { stderr } = tryImgmount('convert', path, path, '--force');
    expect(stderr).toContain('an input and an output');
    expect(stderr).not.toMatch(/another|--/);
  });

  test('a damaged image is not sent from check to check', () => {
    const path = emptyImage(tempFolder());
    patchFile(path, 20, Buffer.alloc(4, 0xff));
    expect(tryImgmount('map', path).stderr).toContain('run "imgmount check"');
    expect(tryImgmount('check', path)).toMatchObject({
      status: 2,
      stdout: expect.not.stringContaining('run "imgmount check"'),
    });
  });

  test.skipIf(lacksRoot)(
    'an overlay on read-only media is not answered with an overlay (needs root)',
    () => {
      const folder = cleanUpUnder(tempFolder());
      const media = join(folder, 'media');
      fs.mkdirSync(media);
      run('mount', ['-t', 'tmpfs', 'tmpfs', media]);
      const path = join(media, 'disk.qcow2');
      qemuImg('create', '-f', 'qcow2', path, MiB);
      library.open(path, { overlay: join(media, 'old.qcow2') }).close();
      run('mount', ['-o', 'remount,ro', media]);
      for (const name of ['old.qcow2', 'new.qcow2']) {
        const { stderr } = tryImgmount('exec', path, '--overlay', join(media, name), '--', 'true');
        expect(stderr).toMatch(/read-only filesystem.* (can write|can be written)/);
        expect(stderr).not.toContain('use --overlay');
      }
    },
  );
});
