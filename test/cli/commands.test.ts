import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/commands/index.js';
import { MiB } from '../../src/units.js';
import { fingerprint, patchFile, peek, tempFolder } from '../support/files.js';
import { emptyImage, guestDisk, ROOT_PARTITION } from '../support/guest-disk.js';
import {
  cleanUpUnder,
  IMGMOUNT,
  imgmount,
  lacksRoot,
  ROOT,
  start,
  tryImgmount,
  until,
} from '../support/mounts.js';
import { qemuCheck, qemuImg, qemuIo } from '../support/qemu.js';
import { attempt, run } from '../support/run.js';

const json = (...args) => JSON.parse(imgmount(...args, '--json'));

describe('info', () => {
  test("has qemu-img's keys and values, the chain, and the partitions", () => {
    const folder = tempFolder();
    guestDisk(folder, 'vmdk', 'base.vmdk');
    const path = emptyImage(
      folder,
      'qcow2',
      64 * MiB,
      'child.qcow2',
      '-b',
      'base.vmdk',
      '-F',
      'vmdk',
    );
    qemuImg('snapshot', '-c', 'first', path);
    const [ours, theirs] = [json('info', path), JSON.parse(qemuImg('info', '--output=json', path))];
    for (const key of [
      'filename',
      'format',
      'virtual-size',
      'cluster-size',
      'dirty-flag',
      'backing-filename',
      'full-backing-filename',
      'backing-filename-format',
    ]) {
      expect(ours[key], key).toEqual(theirs[key]);
    }
    expect(ours['format-specific']).toMatchObject(theirs['format-specific']);
    expect(ours.snapshots).toMatchObject([
      { id: '1', name: 'first', 'date-sec': theirs.snapshots[0]['date-sec'] },
    ]);
    expect(ours.chain.map(({ format, variant }) => `${format} ${variant}`)).toEqual([
      'qcow2 version 3',
      'vmdk monolithicSparse',
    ]);
    expect(ours.partitions).toMatchObject([
      { label: 'boot' },
      { number: 2, ...ROOT_PARTITION, filesystem: 'ext4', label: 'root' },
    ]);
    expect(imgmount('info', path)).toMatch(
      /on .*base\.vmdk: vmdk[^]*cache covers: +64 MiB[^]*ext4 +root/,
    );
  });

  test('shows a broken link without failing, and escapes what the image says', () => {
    const path = emptyImage(tempFolder());
    qemuImg('snapshot', '-c', '\x1b]0;title\x07', path);
    qemuImg('rebase', '-u', '-b', 'evil\x1b[2J\u009b\n.raw', '-F', 'raw', path);
    const text = imgmount('info', path);
    expect(text).toMatch(/problem: .*evil\\x1b\[2J\\x9b\\x0a\.raw is missing.*--backing/);
    const others = [
      imgmount('info', path, '--json'),
      imgmount('snapshot', 'list', path),
      tryImgmount('map', path).stderr,
      tryImgmount('check', path).stdout,
    ];
    for (const output of [text, ...others])
      expect(output.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
  });
});

test('create, resize, amend, snapshot, convert, map and commit do their work from the command line', () => {
  const folder = tempFolder();
  const [base, child, copy] = ['base.qcow2', 'child.qcow2', 'copy.vhdx'].map((name) =>
    join(folder, name),
  );
  imgmount('create', base, '8M', '-o', 'cluster_size=4K,compat=0.10');
  imgmount('resize', base, '+8M');
  imgmount('resize', base, '-4M', '--shrink');
  imgmount('amend', base, '-o', 'compat=1.1', '-o', 'refcount_bits=8');
  imgmount('snapshot', 'create', base, '007');
  qemuIo('qcow2', base, ['write -P 1 0 4k']);
  imgmount('snapshot', 'revert', base, '007');
  expect(json('snapshot', 'list', base)).toMatchObject([{ name: '007' }]);
  imgmount('snapshot', 'delete', base, '007');
  imgmount('create', child, '--backing', base);
  qemuIo('qcow2', child, ['write -P 2 1M 64k']);
  expect(json('map', child).filter(({ data }) => data)).toMatchObject([
    { start: MiB, length: 65536, depth: 0 },
  ]);
  imgmount('convert', child, copy);
  imgmount('commit', child);
  expect(JSON.parse(qemuImg('info', '--output=json', base))).toMatchObject({
    'virtual-size': 12 * MiB,
    'cluster-size': 4096,
    'format-specific': { data: { compat: '1.1', 'refcount-bits': 8 } },
  });
  qemuIo('qcow2', base, ['read -P 0 0 1M', 'read -P 2 1M 64k']);
  qemuImg('compare', base, copy);
  qemuCheck('qcow2', base);
});

test('check exits with 0, 3 and 2, changes nothing, and names the damaged partition', () => {
  const folder = tempFolder();
  const path = guestDisk(folder, 'qed');
  expect(tryImgmount('check', path).status).toBe(0);
  fs.truncateSync(path, fs.statSync(path).size + MiB);
  expect(tryImgmount('check', path)).toMatchObject({
    status: 3,
    stdout: expect.stringContaining('--repair leaks'),
  });
  expect(json('check', path, '--repair', 'leaks')).toMatchObject({ leaks: 0, 'leaks-fixed': 16 });
  const table = Number(peek(path, 65536, 8).readBigUInt64LE());
  patchFile(path, table + (8 * 20 * MiB) / 65536, Buffer.from('0000000001000000', 'hex'));
  const before = fingerprint(folder);
  expect(tryImgmount('check', path)).toMatchObject({
    status: 2,
    stdout: expect.stringContaining(`at offset ${20 * MiB}, in partition 2`),
  });
  expect(fingerprint(folder)).toEqual(before);
});

test('each likely mistake gets one line with the way out, and leaves nothing behind', () => {
  const folder = tempFolder();
  emptyImage(folder, 'vmdk');
  emptyImage(folder, 'qcow2');
  fs.mkdirSync(join(folder, 'empty'));
  fs.mkdirSync(join(folder, 'full/file'), { recursive: true });
  const before = fs.readdirSync(folder);
  for (const [line, message] of [
    ['empty disk.vmdk', 'swapped? The image comes first: imgmount disk.vmdk empty'],
    ['./new disk.vmdk', 'swapped?'],
    ['disk.qcow2 disk.vmdk', 'it is a disk image'],
    ['disk.vmdk full', 'not empty'],
    ['disk.vmdk', 'MOUNTPOINT is missing'],
    ['none.vmdk new/deep', 'none.vmdk: cannot open it: there is no such file'],
    ['inof disk.vmdk', 'Did you mean "imgmount info"?'],
    ['disk.vmdk new --readonly', 'Did you mean --read-only?'],
    ['disk.vmdk new --cache never', 'writeback'],
    ['disk.vmdk new --overlay', 'overlay'],
    ['disk.vmdk new --format vmkd', 'Use one of'],
    ['disk.vmdk new --snapshot one', 'no internal snapshots'],
    ['disk.qcow2 new --cache-size 1M --l2-cache-size 2M', '--cache-size'],
    ['unmount empty', 'no image is mounted there'],
    ['exec disk.vmdk', 'Give it after --'],
    ['create new.qcow2 lots', 'is not a size'],
    ['create new.qcow2', 'needs a size'],
    ['exec disk.vmdk e2fsck -fy {2}', 'put -- between'],
    ['check disk.vmdk --repair', 'needs leaks or all'],
    ['convert -f vmdk disk.vmdk new.raw', 'Did you mean --format?'],
    ['info --output=json disk.vmdk', 'Did you mean --json?'],
    ['check -r all disk.vmdk', 'Did you mean --repair?'],
    ['snapshot -l disk.qcow2', 'imgmount snapshot list IMAGE'],
    ['convert -p disk.vmdk new.raw', 'Progress is shown by itself'],
    ['convert disk.vmdk - --to qcow2', 'Give --to raw'],
    ['disk.vmdk new --read-write -r', 'Leave one out'],
    ['exec disk.vmdk --failure-code 0 -- true', 'from 1 to 255'],
  ]) {
    const { status, stdout, stderr } = attempt(IMGMOUNT, line.split(' '), { cwd: folder });
    expect({ status, stdout, stderr }, line).toEqual({
      status: 1,
      stdout: '',
      stderr: expect.stringContaining(message),
    });
    expect(stderr).toMatch(/^imgmount: .*\n$/);
  }
  expect(fs.readdirSync(folder)).toEqual(before);
});

test('a closed pipe is no error', () => {
  const path = emptyImage(tempFolder(), 'qcow2', 8 * MiB, 'disk.qcow2', '-o', 'cluster_size=512');
  qemuIo(
    'qcow2',
    path,
    Array.from({ length: 2000 }, (_, index) => `write ${index * 1024} 512`),
  );
  expect(
    attempt('bash', ['-o', 'pipefail', '-c', '"$0" map "$1" | head -1', IMGMOUNT, path]),
  ).toMatchObject({ status: 0, stderr: '' });
});

describe('help', () => {
  const manual = () => fs.readFileSync(join(ROOT, 'docs/commands.md'), 'utf8');

  test.each(COMMANDS.map((command) => [command.names[0], command]))(
    'of %s fits a screen, has examples, and agrees with the manual',
    (name, { options }) => {
      const lines = imgmount(name, '--help').trimEnd().split('\n');
      expect(lines.length).toBeLessThanOrEqual(40);
      expect(lines.filter((line) => line.length > 80)).toEqual([]);
      expect(lines).toContain('Examples:');
      for (const word of [
        `imgmount ${name}`,
        ...Object.keys(options).map((option) => `-${option}`),
      ])
        expect(manual()).toContain(word);
    },
  );

  test('of create and convert leads to the -o keys of each format, with their values', () => {
    for (const name of ['create', 'convert']) expect(imgmount(name, '--help')).toContain('-o help');
    expect(imgmount('create', '-o', 'help')).toMatch(
      /^qcow2 takes:[^]*cluster_size=SIZE[^]*vmdk takes:[^]*raw takes no options/,
    );
    const vhdx = imgmount('convert', '--to', 'vhdx', '-o', 'help');
    expect(vhdx).toMatch(/^vhdx takes:\n( {2}\w+=.*\n)+$/);
    expect(vhdx).toContain('subformat=dynamic|fixed');
    expect(imgmount('create', 'new.vhdx', '-o', 'help')).toBe(vhdx);
  });

  test('the manual names no option that does not exist', () => {
    const known = [...COMMANDS.flatMap(({ options }) => Object.keys(options)), 'help', 'version'];
    const named = [...manual().matchAll(/`--([a-z][\w-]+)/g)].map(([, name]) => name);
    expect(named.filter((name) => !known.includes(name))).toEqual([]);
  });

  test('bash completes commands, flags and choices', () => {
    const complete = (...words) =>
      run('bash', [
        '-c',
        'source <("$0" completion); COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _imgmount; echo "${COMPREPLY[*]}"',
        IMGMOUNT,
        'imgmount',
        ...words,
      ]).trim();
    expect([
      complete('unm'),
      complete('check', 'x', '--re'),
      complete('x', 'y', '--cache', 'writeb'),
    ]).toEqual(['unmount', '--repair', 'writeback']);
  });
});

describe('on a terminal', () => {
  const onTerminal = (script, folder, env = {}) =>
    run('script', ['-qec', script, '/dev/null'], {
      cwd: folder,
      env: {
        ...process.env,
        TERM: 'xterm',
        NO_COLOR: '',
        PATH: `${folder}:${process.env.PATH}`,
        ...env,
      },
    });

  function folderWithProgram() {
    const folder = cleanUpUnder(tempFolder());
    fs.symlinkSync(IMGMOUNT, join(folder, 'imgmount'));
    return folder;
  }

  test('there is colour, except under NO_COLOR', () => {
    const folder = folderWithProgram();
    expect(onTerminal('imgmount --help', folder)).toContain('\x1b[');
    expect(onTerminal('imgmount --help', folder, { NO_COLOR: '1' })).not.toContain('\x1b[');
  });

  test.skipIf(lacksRoot).each([[''], ['-r --partitions']])(
    'a mount %s shows its partitions, and commands that work when pasted (needs root)',
    (flags) => {
      const folder = folderWithProgram();
      guestDisk(folder);
      const shown = onTerminal(`imgmount disk.vmdk "it's here" ${flags}`, folder, {
        NO_COLOR: '1',
      });
      expect(shown).toMatch(/vmdk, monolithicSparse[^]*64 MiB[^]*ext4 +boot[^]*ext4 +root/);
      expect(shown.includes('ro,noload')).toBe(flags !== '');
      const commands = shown
        .replaceAll('/mnt/guest', join(folder, 'guest'))
        .match(/(?<=^ {2})(mkdir|u?mount|imgmount) [^\r]*/gm);
      const pasted = [...commands.slice(0, 2), 'findmnt -no FSTYPE guest', ...commands.slice(2)];
      expect(
        run('sh', ['-ec', pasted.join('\n')], {
          cwd: folder,
          env: { PATH: `${folder}:${process.env.PATH}` },
        }),
      ).toBe('ext4\n');
      expect(fs.existsSync(join(folder, "it's here"))).toBe(false);
    },
  );

  test('long work shows its rate and time left, and Ctrl-C leaves nothing behind', async () => {
    const folder = folderWithProgram();
    // Sixteen thousand times the same megabyte: far longer than the test waits.
    fs.writeFileSync(
      join(folder, 'noise'),
      run('head', ['-c', MiB, '/dev/urandom'], { encoding: 'buffer' }),
    );
    fs.writeFileSync(
      join(folder, 'long.vmdk'),
      `version=1\nCID=1\nparentCID=ffffffff\ncreateType="custom"\n${'RW 2048 FLAT "noise" 0\n'.repeat(16_000)}`,
    );
    const terminal = start(
      'script',
      ['-qefc', 'exec ./imgmount convert long.vmdk out.qcow2 --compress', '/dev/null'],
      { cwd: folder },
    );
    await until(() => /\[[#-]+\] \d+% .*B\/s .* left/.test(terminal.output.stdout));
    terminal.child.stdin.write('\x03');
    expect(await terminal.exited).toBe(130);
    expect(fs.readdirSync(folder).sort()).toEqual(['imgmount', 'long.vmdk', 'noise']);
  });
});

describe.skipIf(lacksRoot)('exec (needs root)', () => {
  test("checks a partition, returns its command's code, and leaves nothing mounted", () => {
    const path = guestDisk(tempFolder());
    expect(imgmount('exec', path, '--', 'e2fsck', '-fn', '{2}')).toMatch(/^root: \d+/m);
    expect(
      tryImgmount('exec', path, '--', 'sh', '-c', 'test -f "${1}" && exit 7', 'sh', '{}').status,
    ).toBe(7);
    expect(tryImgmount('exec', path, '--', 'sh', '-c', 'kill $$').status).toBe(143);
    expect(tryImgmount('exec', path, '--', 'no-such-program').status).toBe(127);
    expect(tryImgmount('exec', path, '--', 'cat', '{3}')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('{1}, {2}'),
    });
    expect(imgmount('list')).not.toContain(path);
  });

  test('tells its own failures from those of its command with --failure-code', () => {
    const path = guestDisk(tempFolder());
    const statusOf = (image, ...words) =>
      tryImgmount('exec', image, '--failure-code', 125, ...words).status;
    expect(statusOf(path, '--', 'false')).toBe(1);
    expect(statusOf(`${path}.missing`, '--', 'true')).toBe(125);
    expect(statusOf(path, '--', 'cat', '{9}')).toBe(125);
    expect(statusOf(path, '--no-such-option', '--', 'true')).toBe(125);
    fs.chmodSync(path, 0o444);
    expect(statusOf(path, '--', 'true')).toBe(0);
    expect(statusOf(path, '--read-write', '--', 'true')).toBe(125);
  });

  test('passes doubled braces on as single ones', () => {
    const output = imgmount(
      'exec',
      emptyImage(tempFolder()),
      '--',
      'echo',
      '{{}}',
      'a{{9}}',
      '{print}',
      '{}',
    );
    expect(output).toMatch(/^\{\} a\{9\} \{print\} \/.*disk\.raw\n$/);
  });

  test('unmounts even when it is killed', async () => {
    const path = guestDisk(tempFolder());
    const exec = start(IMGMOUNT, ['exec', path, '--', 'sh', '-c', 'echo {}; read line']);
    await until(() => exec.output.stdout.endsWith('\n'));
    exec.child.kill('SIGKILL');
    exec.child.stdin.end();
    await until(() => !fs.existsSync(join(exec.output.stdout.trim(), '..')));
    qemuIo('vmdk', path, ['write 0 512']);
  });
});
