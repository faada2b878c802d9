import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { MiB } from '../src/units.js';
import { crashed, disk, filesystem, group, linux, scratch } from './guest/build.js';
import { freePort, MINIO, minio, upload } from './sources/remote/servers.js';
import { diskUsage, fingerprint } from './support/files.js';
import { IMGMOUNT, imgmount, lacksRoot, ROOT } from './support/mounts.js';
import { qemuCheck, qemuImg, qemuIo } from './support/qemu.js';
import { Random } from './support/random.js';
import { attempt, run } from './support/run.js';
import { inSandbox } from './support/sandbox.js';

const BLOCKS = fs
  .readFileSync(join(ROOT, 'docs/recipes.md'), 'utf8')
  .split('\n## ')
  .flatMap((section) =>
    [...section.matchAll(/```\w*\n([^]*?)```/g)].map(([, script]) => [
      section.split('\n')[0],
      script,
    ]),
  );

const FSTAB = 'LABEL=root / ext4 defaults 0 1\n';
const debugfs = (path, command) => run('debugfs', ['-wR', command, path]);
const soundRoot = (files = {}) => filesystem('ext4', 'root', { ...linux(FSTAB), ...files });

function damagedRoot(files) {
  const root = soundRoot(files);
  debugfs(root, 'set_inode_field /etc/hostname links_count 7');
  return root;
}

const guestOn = (folder, root, name = 'disk.vmdk') =>
  disk(folder, name, [filesystem('ext4', 'boot'), root]);

/** What the reference tools see, without imgmount. `skip` leads from partition 2 to its filesystem. */
function seen(image, skip = 0) {
  const raw = join(scratch(), 'raw');
  qemuImg('convert', image, raw);
  const table = attempt('sfdisk', ['--json', raw]);
  const start = JSON.parse(table.stdout.slice(table.stdout.indexOf('{'))).partitiontable
    .partitions[1].start;
  const root = `${raw}?offset=${start * 512 + skip}`;
  return {
    isTableSound: table.stderr === '',
    isClean: attempt('e2fsck', ['-fn', root]).status === 0,
    ask: (command) => run('debugfs', ['-R', command, root]),
  };
}

/** Runs a script as root, with `imgmount` on the path, and its mount points in `folder`. */
function follow(script, folder, env = {}) {
  const programs = scratch();
  fs.symlinkSync(IMGMOUNT, join(programs, 'imgmount'));
  const output = run('bash', ['-ec', script.replaceAll('/mnt/', `${folder}/`)], {
    cwd: folder,
    env: { ...process.env, ...env, PATH: `${programs}:${process.env.PATH}` },
  });
  expect(imgmount('list')).not.toContain(folder);
  return output;
}

/** For each recipe: make its problem, follow it, and see that the problem is gone. */
const TRIALS = {
  'Rescue a VM that does not boot'(script, folder) {
    const image = guestOn(
      folder,
      damagedRoot({ 'etc/fstab': `${FSTAB}/dev/sdb1 /srv ext4 defaults\n` }),
    );
    expect(seen(image).isClean).toBe(false);
    follow(script, folder);
    const after = seen(image);
    expect([after.isClean, after.ask('cat /etc/fstab')]).toEqual([
      true,
      expect.stringContaining('# /dev/sdb1'),
    ]);
    qemuCheck('vmdk', image);
  },

  'Use your own tools on a partition'(script, folder) {
    const image = guestOn(folder, damagedRoot());
    expect(follow(script, folder)).toMatch(/ref count is 7[^]*\nguest\n$/);
    expect(seen(image).isClean).toBe(true);
  },

  'Repair a damaged GPT'(script, folder) {
    const image = guestOn(folder, soundRoot());
    qemuIo('vmdk', image, ['write -P 1 512 512']);
    expect([seen(image).isTableSound, imgmount('info', image)]).toEqual([
      false,
      expect.stringContaining('warning'),
    ]);
    follow(script, folder);
    expect(seen(image)).toMatchObject({ isTableSound: true, isClean: true });
  },

  'Rehearse a repair, then commit it'(script, folder) {
    const image = guestOn(folder, damagedRoot());
    const [rehearsal, commit] = script.split(/^(?=imgmount commit)/m);
    const before = fs.readFileSync(image);
    expect(follow(rehearsal, folder)).toContain('hostname');
    expect([fs.readFileSync(image).equals(before), seen(image).isClean]).toEqual([true, false]);
    follow(commit, folder);
    expect([seen(image).isClean, fs.readdirSync(folder)]).toEqual([true, ['disk.vmdk']]);
  },

  'Examine evidence without changing it'(script, folder) {
    const image = guestOn(folder, crashed(soundRoot()));
    expect(seen(image).ask('ls')).not.toContain('late');
    const before = fingerprint(folder);
    expect(follow(script, folder)).toMatch(/\nlate\n[^]*disk.vmdk: OK/);
    fs.rmSync(join(folder, 'before.sha256'));
    expect(fingerprint(folder)).toEqual(before);
  },

  "Grow a guest's disk"(script, folder) {
    const image = guestOn(folder, soundRoot());
    follow(script, folder);
    const after = seen(image);
    const [, blocks, blockBytes] = /Block count:\s+(\d+)[^]*Block size:\s+(\d+)/.exec(
      after.ask('stats -h'),
    );
    expect(blocks * blockBytes).toBeGreaterThan(1024 * MiB);
    expect(after).toMatchObject({ isTableSound: true, isClean: true });
  },

  'Give space back to the host'(script, folder) {
    const root = soundRoot({ deleted: new Random('deleted').bytes(6 * MiB) });
    debugfs(root, 'rm deleted');
    const image = guestOn(folder, root);
    const before = diskUsage(image);
    follow(script, folder);
    expect(before - diskUsage(image)).toBeGreaterThan(5 * MiB);
    expect(seen(image).isClean).toBe(true);
  },

  'Repair one logical volume'(script, folder) {
    const image = guestOn(folder, group({ root: damagedRoot() }), 'lvm.vmdk');
    expect(follow(script, folder)).toMatch(/my--vg-root .* ext4[^]*ref count is 7/);
    expect(seen(image, MiB).isClean).toBe(true);
  },

  'Work without root'(script) {
    const asNobody = `mkdir bin; ln -s $imgmount bin/imgmount
      PATH=$PWD/bin:$PATH user bash -ec "id -un; $(cat recipe)"`;
    const { image, status, stdout, stderr } = inSandbox(asNobody, {
      build(folder) {
        fs.writeFileSync(join(folder, 'recipe'), script);
        return guestOn(folder, damagedRoot());
      },
    });
    expect([status, stdout], stderr).toEqual([0, expect.stringMatching(/^nobody\n[^]*repaired/)]);
    const after = seen(image);
    expect([after.isClean, after.ask('cat copy')]).toEqual([
      true,
      expect.stringContaining('root:'),
    ]);
  },

  async 'Hand a disk to another machine or a VM'(script, folder) {
    const image = guestOn(folder, soundRoot());
    run('tar', ['-czf', 'disk.tar.gz', 'disk.vmdk'], { cwd: folder });
    follow(script.replaceAll('10809', await freePort()), folder);
    expect(qemuImg('compare', image, join(folder, 'received.qcow2'))).toContain('identical');
  },

  async 'Go through a bucket of images'(script, folder, { skip }) {
    if (!MINIO) skip('MinIO could not be installed');
    const server = await minio();
    onTestFinished(server.stop);
    upload(server, 'backups');
    const images = [soundRoot(), damagedRoot()].map((root) =>
      fs.readFileSync(guestOn(scratch(), root)),
    );
    const urls = [0, 1, 2, 3, 4].map((number) => {
      upload(server, `backups/vm%20${number}.vmdk`, images[number % 2]);
      return `s3://backups/vm ${number}.vmdk`;
    });
    fs.writeFileSync(join(folder, 'images.txt'), `${urls.join('\n')}\n`);
    const expected = urls.map((url, number) => `${number % 2 ? 4 : 0} ${url}`);
    expect(follow(script, folder, server.env).trimEnd().split('\n').sort()).toEqual(
      expected.sort(),
    );
  },
};

test('every recipe has a trial that checks its outcome', () => {
  expect(BLOCKS.map(([title]) => title)).toEqual(Object.keys(TRIALS));
});

describe.skipIf(lacksRoot)('the recipes solve their problems (needs root)', () => {
  test.for(BLOCKS)('%s', async ([title, script], context) => {
    expect.hasAssertions();
    await TRIALS[title](script, scratch(), context);
  });
});
