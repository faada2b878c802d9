import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { recordsOf } from '../../src/daemon/registry.js';
import { open, openVolume } from '../../src/index.js';
import { KiB } from '../../src/units.js';
import {
  encryptedImage,
  qemuImgOn,
  qemuIoOn,
  readWithQemu,
} from '../formats/qcow2/encrypted-images.js';
import { tempFolder } from '../support/files.js';
import {
  cleanUpUnder,
  IMGMOUNT,
  imgmount,
  lacksRoot,
  onFile,
  sha1,
  start,
  tryImgmount,
  until,
} from '../support/mounts.js';
import { attempt, run } from '../support/run.js';
import { bitLockerVolume, RECOVERY } from './bitlocker/build.js';
import { diskWith } from './guests.js';
import { luksFile, PASSPHRASE } from './luks/build.js';

const CONTENT = Buffer.alloc(64 * KiB, 'what the guest keeps secret. ');
const WRITTEN = Buffer.alloc(64 * KiB, 'what we write in private. ');

function lockedDisk(folder, options = {}) {
  const { path } = luksFile(join(tempFolder(), 'luks.img'), { content: CONTENT, ...options });
  return diskWith(cleanUpUnder(folder), 'disk.qcow2', fs.readFileSync(path));
}

const SHOW = ['--', 'head', '-c', 14, '{part2-unlocked}'];
const withKey = (input, command, image, ...rest) =>
  attempt(IMGMOUNT, [command, image, '--key-file', '-', ...rest], { input });

describe.skipIf(lacksRoot)('keys (mounting needs root)', () => {
  test.each([
    ['as it is', PASSPHRASE, PASSPHRASE],
    ['without its line ending', PASSPHRASE, `${PASSPHRASE}\n`],
    ['without the line ending of Windows', PASSPHRASE, `${PASSPHRASE}\r\n`],
    ['with a line ending that belongs to it', `${PASSPHRASE}\n`, `${PASSPHRASE}\n`],
    ['as bytes', Buffer.from([0, 255, 10, 128]), Buffer.from([0, 255, 10, 128])],
  ])('one on standard input is tried %s', (_title, key, input) => {
    const image = lockedDisk(tempFolder(), { key });
    expect(withKey(input, 'exec', image, ...SHOW)).toMatchObject({
      status: 0,
      stdout: 'what the guest',
    });
  });

  test('one that opens nothing is an error that does not repeat it', () => {
    const folder = tempFolder();
    const image = lockedDisk(folder);
    for (const args of [
      ['info', image],
      ['mount', image, join(folder, 'mnt'), '--volumes'],
    ]) {
      const { status, stderr } = withKey('hunter2', ...args);
      expect([status, stderr]).toEqual([
        1,
        expect.stringMatching(/standard input: this key opens nothing/),
      ]);
      expect(stderr).not.toContain('hunter2');
    }
    expect(withKey(PASSPHRASE, 'mount', image, join(folder, 'mnt')).stderr).toContain(
      'add --volumes',
    );
    expect(fs.readdirSync(folder)).toEqual(['disk.qcow2']);
    expect(() => open(image, { keys: ['hunter2'] })).toThrow(
      expect.objectContaining({ code: 'permission' }),
    );
  });

  test('a second key for a volume that is open is no error, unless it is wrong', () => {
    const folder = tempFolder();
    const image = lockedDisk(folder);
    const second = (key) => {
      fs.writeFileSync(join(folder, 'key'), key);
      return withKey(PASSPHRASE, 'exec', image, '--key-file', join(folder, 'key'), ...SHOW);
    };
    expect(second(PASSPHRASE)).toMatchObject({ status: 0, stdout: 'what the guest' });
    expect(second('hunter2')).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(
        /key: this key opens nothing here. Check it, or leave it out.\n$/,
      ),
    });
  });

  test.each(['info', 'check', 'map'])('%s fails on a wrong key for a qcow2', (command) => {
    const { path } = encryptedImage('cluster_size=4k', WRITTEN.length);
    expect([PASSPHRASE, 'hunter2'].map((key) => withKey(key, command, path).status)).toEqual([
      0, 1,
    ]);
  });

  test('the library takes them as text, bytes or files', () => {
    const folder = tempFolder();
    const image = lockedDisk(folder);
    fs.writeFileSync(join(folder, 'key'), PASSPHRASE);
    for (const options of [
      { keys: [PASSPHRASE] },
      { keys: [Buffer.from(PASSPHRASE)] },
      { keyFiles: [join(folder, 'key')] },
    ]) {
      const disk = open(image, options);
      expect(sha1(openVolume(disk, 'part2-unlocked').read(0, CONTENT.length))).toBe(sha1(CONTENT));
      disk.close();
    }
  });

  function onTerminal(command, prefix = '') {
    const folder = tempFolder();
    lockedDisk(folder);
    fs.symlinkSync(IMGMOUNT, join(folder, 'imgmount'));
    const script = `${prefix} ./imgmount ${command}; echo "status $?"; stty -a`;
    const { child, output, exited } = start('script', ['-qefc', script, '/dev/null'], {
      cwd: folder,
    });
    async function answer(prompt, text) {
      await until(() => output.stdout.endsWith(prompt), `${prompt} after ${output.stdout}`);
      child.stdin.write(text);
    }
    return { folder, answer, screen: exited.then(() => output.stdout) };
  }

  test.each([
    ['exec', `exec disk.qcow2 ${SHOW.join(' ')}`],
    [
      'a background mount',
      'disk.qcow2 mnt --volumes && head -c 14 mnt/part2-unlocked.raw && ./imgmount unmount mnt',
    ],
  ])('%s asks a terminal, without echo, until it is right', async (_title, command) => {
    const { answer, screen } = onTerminal(command);
    await answer('Passphrase for part2: ', 'hunter2\n');
    await answer('That did not open it. Passphrase for part2: ', `${PASSPHRASE}\n`);
    expect(await screen).toMatch(
      /Deriving the key for part2[^]*what the guest[^]*status 0[^]* echo /,
    );
    expect(await screen).not.toMatch(/hunter2|sesame/);
  });

  test.each(['convert locked.qcow2 copy.img', 'locked.qcow2 mnt --foreground'])(
    'SIGTERM ends "%s" at the prompt, with the echo on',
    async (command) => {
      const { path } = encryptedImage('cluster_size=4k', WRITTEN.length);
      const launch = `sh -c 'echo $$ > pid; exec "$@"' -`;
      const { folder, answer, screen } = onTerminal(command, `cp ${path} locked.qcow2; ${launch}`);
      await answer('Passphrase for locked.qcow2: ', '');
      process.kill(Number(fs.readFileSync(join(folder, 'pid'), 'utf8')), 'SIGTERM');
      expect(await screen).toMatch(/status 130[^]* echo /);
    },
  );

  test('Ctrl-C at the prompt leaves nothing mounted, and the echo on', async () => {
    const { folder, answer, screen } = onTerminal('disk.qcow2 mnt --volumes');
    await answer('Passphrase for part2: ', 'half\x03');
    expect(await screen).toMatch(/status 130[^]* echo /);
    expect(fs.readdirSync(folder).sort()).toEqual(['disk.qcow2', 'imgmount']);
  });
});

describe.skipIf(lacksRoot)('secrets stay put (needs root)', () => {
  const FORMS = [PASSPHRASE, RECOVERY].flatMap((key) =>
    ['utf8', 'base64', 'hex'].map((form) => Buffer.from(key).toString(form).replace(/.=+$/, '')),
  );
  const SECRETS = [...FORMS, 'the guest keeps', 'write in private'];

  /** Writes `WRITTEN`, and returns all that the host could show about the mount. */
  function tracesOf(folder, image, file, flags = [], input = PASSPHRASE) {
    const mountpoint = join(cleanUpUnder(folder), 'mnt');
    const env = { ...process.env, DEBUG: 'imgmount:*' };
    const { status, stderr } = attempt(
      IMGMOUNT,
      [image, mountpoint, '--key-file', '-', '--allow-other', ...flags],
      { input, env },
    );
    expect(status, stderr).toBe(0);
    const range = { offset: 0, length: WRITTEN.length };
    const steps = [
      { kind: 'write', offset: 0, bytes: WRITTEN },
      { kind: 'fsync' },
      { kind: 'read', ...range },
    ];
    expect(onFile(join(mountpoint, file), steps)).toEqual([WRITTEN.length, 0, sha1(WRITTEN)]);
    const isShared = run('stat', ['-c', '%a', join(mountpoint, file)]) !== '600\n';
    expect(isShared).toBe(file === 'part1.raw');

    expect(Number(run('stat', ['-f', '-c', '%a', mountpoint]))).toBeGreaterThan(0);

    const listing = imgmount('list', '--json');
    const { pid, log } = JSON.parse(listing).find((entry) => entry.mountpoint === mountpoint);
    const held = fs.readdirSync(`/proc/${pid}/fd`).map((name) => `/proc/${pid}/fd/${name}`);
    const record = recordsOf().find((entry) => entry.pid === pid);
    const paths = [
      ...held.filter((path) => fs.statSync(path).isFile()),
      ...['cmdline', 'environ', 'mountinfo'].map((name) => `/proc/${pid}/${name}`),
      record.recordPath,
      log,
    ];
    const traces = paths.map((path) => fs.readFileSync(path, 'latin1'));
    imgmount('unmount', mountpoint);
    return [stderr, listing, ...traces].join('\n');
  }

  const secretsIn = (text) => SECRETS.filter((secret) => text.includes(secret));

  function bitLockerDisk(folder) {
    const { bytes } = bitLockerVolume({
      content: Buffer.alloc(512 * KiB, CONTENT),
      protectors: ['recovery'],
    });
    return diskWith(cleanUpUnder(folder), 'disk.qcow2', bytes);
  }

  describe.each([
    ['LUKS', lockedDisk, PASSPHRASE],
    ['BitLocker', bitLockerDisk, RECOVERY],
  ])('when a %s volume', (_kind, makeDisk, key) => {
    test.each([['the image'], ['an overlay', '--overlay'], ['a throwaway overlay', '--ephemeral']])(
      'is written to %s',
      (_title, flag) => {
        const folder = tempFolder();
        const flags = flag === '--overlay' ? [flag, join(folder, 'fix.qcow2')] : flag ? [flag] : [];
        const image = makeDisk(folder);
        const traces = tracesOf(folder, image, 'part2-unlocked.raw', ['--volumes', ...flags], key);
        expect(secretsIn(traces)).toEqual([]);
      },
    );
  });

  test('when an encrypted qcow2 is written, or its throwaway overlay', () => {
    const { path } = encryptedImage('cluster_size=4k', WRITTEN.length);
    expect(secretsIn(tracesOf(tempFolder(), path, 'disk.raw', ['--ephemeral']))).toEqual([]);
    expect(sha1(readWithQemu(path))).toBe(sha1(Buffer.alloc(WRITTEN.length)));
    expect(secretsIn(tracesOf(tempFolder(), path, 'disk.raw'))).toEqual([]);
    expect(sha1(readWithQemu(path))).toBe(sha1(WRITTEN));
  });

  test('map gives no place for ciphertext, as QEMU gives none', () => {
    const { path } = encryptedImage('cluster_size=4k', WRITTEN.length);
    qemuIoOn(path, ['write 4k 8k']);
    const ours = JSON.parse(withKey(PASSPHRASE, 'map', path, '--json').stdout);
    const theirs = JSON.parse(qemuImgOn('map', path, ['--output=json']).stdout);
    const facts = (entries) =>
      entries.map(({ start, length, data, offset }) => [start, length, data, offset]);
    expect(facts(ours)).toEqual(facts(theirs));
  });

  test('the decrypted copy that convert makes is private', () => {
    const { path } = encryptedImage('cluster_size=4k', WRITTEN.length);
    const copy = join(tempFolder(), 'copy.vmdk');
    expect(withKey(PASSPHRASE, 'convert', path, copy).status).toBe(0);
    expect(fs.statSync(copy).mode & 0o777).toBe(0o600);
  });

  test('the search does find what is written to a plain file', () => {
    const folder = tempFolder();
    const traces = tracesOf(folder, lockedDisk(folder), 'part1.raw', ['--volumes', '--ephemeral']);
    expect(secretsIn(traces)).toEqual(['write in private']);
  });

  test('a plain overlay on an encrypted qcow2 is refused, and not made', () => {
    const folder = cleanUpUnder(tempFolder());
    const { path } = encryptedImage('cluster_size=4k', WRITTEN.length);
    const { status, stderr } = withKey(
      PASSPHRASE,
      'mount',
      path,
      join(folder, 'mnt'),
      '--overlay',
      join(folder, 'fix.qcow2'),
    );
    expect([status, stderr]).toEqual([
      1,
      expect.stringMatching(/would hold decrypted data.*--ephemeral/),
    ]);
    expect(fs.readdirSync(folder)).toEqual([]);
    expect(tryImgmount('create', join(folder, 'child.qcow2'), '--backing', path).status).toBe(1);
  });
});
