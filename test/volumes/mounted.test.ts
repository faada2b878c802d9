import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { open, openVolume, volumes } from '../../src/index.js';
import { KiB, MiB } from '../../src/units.js';
import { diskUsage, fingerprint, peek, tempFolder } from '../support/files.js';
import { emptyFile } from '../support/guest-disk.js';
import {
  cleanUpUnder,
  imgmount,
  lacksRoot,
  mountImage,
  onFile,
  sha1,
  TRANSPORTS,
  tryImgmount,
  withGuest,
} from '../support/mounts.js';
import { qemuCheck, qemuImg } from '../support/qemu.js';
import { Random } from '../support/random.js';
import { run } from '../support/run.js';
import { laptopDisk, serverDisk, twoDisks } from './guests.js';
import { PASSPHRASE } from './luks/build.js';
import { withLvm } from './lvm/build.js';

const filesOf = ({ mountpoint }) => run('ls', [mountpoint]).trim().split('\n');
const PLAIN_FILES = ['disk.raw', 'part1.raw', 'part2.raw'];
const LOGICAL_FILES = ['my--vg-root.raw', 'my--vg-spare.raw'];

function keyIn(folder) {
  fs.writeFileSync(join(folder, 'key'), PASSPHRASE);
  return ['--key-file', join(folder, 'key')];
}

describe.skipIf(lacksRoot)('volumes as files (needs root)', () => {
  test.each(TRANSPORTS)(
    'a file written to LVM on LUKS through %s is there for fsck',
    (transport) => {
      const folder = tempFolder();
      const [image, key] = [laptopDisk(folder), keyIn(folder)];
      const mount = mountImage(folder, image, '--volumes', '--transport', transport, ...key);
      expect(filesOf(mount).sort()).toEqual(
        [...PLAIN_FILES, ...LOGICAL_FILES, 'part2-unlocked.raw'].sort(),
      );
      withGuest(folder, join(mount.mountpoint, 'my--vg-root.raw'), [], (guest) =>
        run('sh', ['-c', 'echo rescued > "$0/note"', guest]),
      );
      mount.unmount();
      qemuCheck('qcow2', image);
      imgmount('exec', image, ...key, '--', 'e2fsck', '-fn', '{my-vg/root}');
      expect(
        imgmount('exec', image, ...key, '--', 'debugfs', '-R', 'cat note', '{my--vg-root}'),
      ).toBe('rescued\n');
    },
  );

  test('looking changes nothing, and --partitions shows no more than partitions', () => {
    const [folder, home] = [tempFolder(), tempFolder()];
    const [image, key] = [laptopDisk(home), keyIn(folder)];
    const before = fingerprint(home);
    const mount = mountImage(folder, image, '--volumes', ...key);
    run('sh', ['-c', 'cat "$0"/* > /dev/null', mount.mountpoint]);
    mount.unmount();
    expect(fingerprint(home)).toEqual(before);
    expect(filesOf(mountImage(folder, serverDisk(home), '--partitions'))).toEqual(PLAIN_FILES);
  });

  test('a write through a volume shows at once in the files beneath it', () => {
    const folder = tempFolder();
    const { places, pieces } = twoDisks(folder);
    const { mountpoint } = mountImage(folder, places[0], '--with', places[1], '--volumes');
    const [, piece] = pieces['wide'];
    const member = join(mountpoint, piece.path === places[0] ? 'disk.raw' : 'disk2.raw');
    const bytes = new Random('seen').bytes(4 * KiB);
    const load = { kind: 'load', path: member, offset: piece.offset, length: bytes.length };
    const [, before, , after] = onFile(join(mountpoint, 'my--vg-wide.raw'), [
      { ...load, kind: 'map' },
      load,
      { kind: 'write', offset: pieces['wide'][0].size, bytes },
      load,
    ]);
    expect([before, after]).toEqual([sha1(Buffer.alloc(bytes.length)), sha1(bytes)]);
  });

  test('LVM passes a discard on, and LUKS refuses it but zeroes', () => {
    const folder = tempFolder();
    const range = { offset: 0, length: MiB };
    const fill = [{ kind: 'write', fill: 7, ...range }, { kind: 'fsync' }];
    const zeros = sha1(Buffer.alloc(MiB));

    const server = serverDisk(folder, 'server.qcow2');
    const plain = mountImage(folder, server, '--volumes');
    const spare = join(plain.mountpoint, 'my--vg-spare.raw');
    onFile(spare, fill);
    const full = diskUsage(server);
    expect(
      onFile(spare, [
        { kind: 'punch', ...range },
        { kind: 'read', ...range },
      ]),
    ).toEqual([0, zeros]);
    plain.unmount();
    expect(diskUsage(server)).toBeLessThan(full - MiB / 2);

    mountImage(folder, laptopDisk(folder), '--volumes', ...keyIn(folder));
    onFile(spare, fill);
    expect(
      onFile(
        spare,
        ['punch', 'read', 'keep', 'read'].map((kind) => ({ kind, ...range })),
      ),
    ).toEqual(['ENOTSUP', sha1(Buffer.alloc(MiB, 7)), 0, zeros]);
  });

  test.each(TRANSPORTS)(
    'on %s, a volume that may not be written is a read-only file',
    (transport) => {
      const folder = tempFolder();
      const { places } = twoDisks(folder);
      withLvm(folder, places, (lvm) => lvm('lvchange', '--permission=r', 'my-vg/near'));
      const mount = mountImage(
        folder,
        places[0],
        '--with',
        places[1],
        '--volumes',
        '--transport',
        transport,
      );
      expect(mount.stderr).toMatch(/my--vg-near\.raw is read-only: \w/);
      const write = [{ kind: 'write', offset: 0, fill: 1, length: 512 }];
      expect(onFile(join(mount.mountpoint, 'my--vg-near.raw'), write)).toEqual(['EROFS']);
      expect(onFile(join(mount.mountpoint, 'my--vg-wide.raw'), write)).toEqual([512]);
    },
  );

  test('a locked volume costs no other, and says how to open it', () => {
    const folder = tempFolder();
    const image = laptopDisk(folder);
    const mount = mountImage(folder, image, '--volumes');
    expect(filesOf(mount)).toEqual(PLAIN_FILES);
    expect(mount.stderr).toMatch(/part2-unlocked is not shown: .*--key-file FILE/);
    mount.unmount();
    for (const name of ['{part2-unlocked}', '{my-vg/root}']) {
      expect(tryImgmount('exec', image, '--', 'echo', name)).toMatchObject({
        status: 1,
        stdout: '',
        stderr: expect.stringMatching(/part2-unlocked cannot be opened: .*--key-file FILE/),
      });
    }
  });

  test('exec fills in names, and leaves other braces alone', () => {
    const image = serverDisk(cleanUpUnder(tempFolder()));
    const words = [
      '{part2}',
      'if={my-vg/spare}',
      '{print}',
      '{a,b}',
      '{{my-vg/root}}',
      '${a-b}',
      '{1-2}',
      '{disk}',
    ];
    expect(imgmount('exec', image, '--', 'echo', ...words)).toMatch(
      /^\S+\/part2\.raw if=\S+\/my--vg-spare\.raw \{print\} \{a,b\} \{my-vg\/root\} \$\{a-b\} \{1-2\} \S+\/disk\.raw\n$/,
    );
    expect(tryImgmount('exec', image, '--', 'echo', '{my-vg/rot}').stderr).toMatch(
      /no volume my-vg\/rot\. It has: .*my--vg-root/,
    );
  });
});

describe.skipIf(lacksRoot)('a guest with two disks (needs root)', () => {
  const noise = new Random('two disks').bytes(6 * MiB);
  const stored = (pieces) =>
    Buffer.concat(pieces.map(({ path, offset, size }) => peek(path, offset, size)));

  test('without the second, the volume that is whole still opens', () => {
    const folder = tempFolder();
    const { pieces } = twoDisks(folder);
    const mount = mountImage(folder, pieces['near'][0].path, '--volumes');
    expect(filesOf(mount)).toEqual(['disk.raw', 'my--vg-near.raw']);
    expect(mount.stderr).toMatch(/my--vg-wide is not shown: .*--with IMAGE/);
  });

  test('each has an overlay of its own, and committing both gives the volume', () => {
    const folder = cleanUpUnder(tempFolder());
    const { places, pieces } = twoDisks(folder);
    fs.writeFileSync(join(folder, 'noise'), noise);
    const overlay = ['--overlay', join(folder, 'fix.qcow2')];
    const copy = ['dd', `if=${folder}/noise`, 'of={my-vg/wide}', 'bs=1M', 'conv=notrunc'];
    imgmount('exec', places[0], '--with', places[1], ...overlay, '--', ...copy);
    expect(sha1(stored(pieces['wide']))).toBe(sha1(Buffer.alloc(noise.length)));
    const commits = ['fix.qcow2', 'fix-2.qcow2'].map((name) =>
      tryImgmount('commit', join(folder, name)),
    );
    expect(commits).toMatchObject([
      { status: 0, stderr: expect.stringMatching(/fix-2\.qcow2 .* Commit it too/) },
      { status: 0, stderr: '' },
    ]);
    expect(sha1(stored(pieces['wide']))).toBe(sha1(noise));
  });

  test('a snapshot is opened on both, by its name', () => {
    const folder = cleanUpUnder(tempFolder());
    const [first, second] = ['a.qcow2', 'b.qcow2'].map((name) => join(folder, name));
    for (const path of [first, second]) qemuImg('create', '-f', 'qcow2', path, '1M');
    qemuImg('snapshot', '-c', 'monday', first);
    const show = [
      'exec',
      first,
      '--with',
      second,
      '--snapshot',
      '1',
      '--',
      'head',
      '-c4',
      '{disk2}',
    ];
    expect(tryImgmount(...show)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/b\.qcow2: it has no/),
    });
    for (const [name, letter] of [
      ['other', 'o'],
      ['monday', 'm'],
      ['later', 'l'],
    ]) {
      run('qemu-io', ['-c', `write -P ${letter.charCodeAt(0)} 0 512`, second]);
      qemuImg('snapshot', '-c', name, second);
    }
    expect(imgmount(...show)).toBe('mmmm');
  });

  test('a second disk that is missing leaves no overlay for the first', () => {
    const folder = cleanUpUnder(tempFolder());
    const flags = ['--with', join(folder, 'typo.img'), '--overlay', join(folder, 'fix.qcow2')];
    const image = emptyFile(join(folder, 'a.img'), MiB);
    expect(tryImgmount('exec', image, ...flags, '--', 'true').status).toBe(1);
    expect(fs.readdirSync(folder)).toEqual(['a.img']);
  });

  test('both are locked, listed, and released', () => {
    const folder = tempFolder();
    const { places } = twoDisks(folder);
    const mount = mountImage(folder, places[0], '--with', places[1]);
    expect(filesOf(mount).sort()).toEqual(['disk.raw', 'disk2.raw']);
    expect(() => open(places[1])).toThrow(expect.objectContaining({ code: 'in-use' }));
    const listed = JSON.parse(imgmount('list', '--json')).find(({ image }) => image === places[0]);
    expect(listed.with).toEqual([places[1]]);
    imgmount('unmount', places[1]);
    open(places[1]).close();
  });

  test('the same disk twice is refused', () => {
    const folder = cleanUpUnder(tempFolder());
    const { places } = twoDisks(folder);
    for (const flags of [[], ['--read-only']]) {
      const { status, stderr } = tryImgmount(
        places[0],
        join(folder, 'mnt'),
        '--with',
        places[0],
        ...flags,
      );
      expect([status, stderr]).toEqual([1, expect.stringMatching(/a\.img: it is given twice/)]);
    }
  });

  test('the library opens a volume across them', () => {
    const { places, pieces } = twoDisks(tempFolder());
    const disk = open(places[0], { with: [places[1]] });
    const wide = openVolume(disk, 'my-vg/wide');
    expect(volumes(disk).find(({ name }) => name === 'my--vg-wide')).toMatchObject({
      type: 'lvm',
      size: 6 * MiB,
    });
    wide.write(0, noise);
    expect(() => wide.write(wide.size - 1, Buffer.alloc(2))).toThrow(
      expect.objectContaining({ code: 'out-of-range' }),
    );
    disk.close();
    expect(() => wide.read(0, 1)).toThrow(/closed/);
    expect(sha1(stored(pieces['wide']))).toBe(sha1(noise));
  });
});

describe.skipIf(lacksRoot)('info (making the guest needs root)', () => {
  test('draws the tree, and agrees with blkid', () => {
    const folder = cleanUpUnder(tempFolder());
    const [image, key] = [laptopDisk(folder), keyIn(folder)];
    expect(imgmount('info', image)).toMatch(
      /└─part2 .* crypto_LUKS .*\n +└─part2-unlocked .*not opened/,
    );
    expect(imgmount('info', image, ...key)).toMatch(
      /├─part1 .* ext4 +boot .*\n.*└─part2 .*\n.* {2}└─part2-unlocked .* LVM2_member .*\n.* {4}├─my--vg-root .* ext4 +system/,
    );
    const listed = JSON.parse(imgmount('info', image, '--json', ...key)).volumes;
    expect(listed.map(({ name, type, members }) => [name, type, ...members].join(' '))).toEqual([
      'disk disk',
      'part1 part disk',
      'part2 part disk',
      'part2-unlocked crypt part2',
      'my--vg-root lvm part2-unlocked',
      'my--vg-spare lvm part2-unlocked',
    ]);
    const { mountpoint } = mountImage(folder, image, '--volumes', ...key);
    for (const { name, filesystem, uuid } of listed.slice(1, -1)) {
      const said = run('blkid', ['-p', '-o', 'export', join(mountpoint, `${name}.raw`)]);
      expect(said.split('\n')).toEqual(
        expect.arrayContaining([`TYPE=${filesystem}`, `UUID=${uuid}`]),
      );
    }
  });
});

test('--sector-size settles what an empty partition cannot tell', () => {
  const path = emptyFile(join(tempFolder(), 'disk.img'), 64 * MiB);
  run('sfdisk', ['-q', path], { input: 'label: dos\nstart=2048,size=1024\n' });
  const first = (...flags) => JSON.parse(imgmount('info', path, '--json', ...flags)).partitions[0];
  expect(first()).toMatchObject({ offset: MiB, size: 512 * KiB });
  expect(first('--sector-size', 4096)).toMatchObject({ offset: 8 * MiB, size: 4 * MiB });
  expect(tryImgmount('info', path, '--sector-size', 1000).stderr).toMatch(
    /one of 512, 1024, 2048, 4096/,
  );
});
