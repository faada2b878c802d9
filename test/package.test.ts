import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { PROGRAMS } from '../scripts/programs.js';
import { COMMANDS } from '../src/cli/commands/index.js';
import { faultyServer } from './sources/remote/servers.js';
import { tempFolder } from './support/files.js';
import { guestDisk } from './support/guest-disk.js';
import { cleanUpUnder, lacksRoot, ROOT } from './support/mounts.js';
import { qemuCompare } from './support/qemu.js';
import { attempt, run } from './support/run.js';

const NPM_FLAGS = ['--no-audit', '--no-fund', '--prefer-offline', '--loglevel=error'];
/** Any attempt to compile fails. */
const NO_COMPILER = {
  ...process.env,
  ...{ CC: 'false', CXX: 'false', MAKE: 'false' },
  NODE_EXTRA_CA_CERTS: process.env.CA_CERTS_FOR_NPM,
};

/** A repository with the files of the working tree, committed or not. */
function copyOfCheckout() {
  const checkout = tempFolder();
  const files = run('git', ['ls-files', '-co', '--exclude-standard'], { cwd: ROOT })
    .trimEnd()
    .split('\n');
  for (const file of files.filter((name) => fs.existsSync(join(ROOT, name))))
    fs.cpSync(join(ROOT, file), join(checkout, file));
  const git = (...args) =>
    run('git', ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid', ...args], {
      cwd: checkout,
    });
  git('init', '-q');
  git('add', '.');
  git('commit', '-qm', 'copy');
  return checkout;
}

/** Builds and packs the checkout into `folder`. */
function tarball(folder) {
  const checkout = copyOfCheckout();
  fs.symlinkSync(join(ROOT, 'node_modules'), join(checkout, 'node_modules'));
  const packing = run('npm', ['pack', '--json', '--pack-destination', folder], {
    cwd: checkout,
  });
  const [{ filename, files }] = Object.values(JSON.parse(packing));
  fs.rmSync(checkout, { recursive: true });
  const belongs =
    /^(bin\/.*\.c?js|dist\/.*\.(c?js|d\.ts|txt|cache|1)|docs\/.*\.md|LICENSE|README\.md|package\.json)$/;
  expect(files.map(({ path }) => path).filter((path) => !belongs.test(path))).toEqual([]);
  return join(folder, filename);
}

function expectMainJob(folder, program, env) {
  const image = guestDisk(folder);
  run(program, ['exec', 'disk.vmdk', '--', 'cp', '{}', 'out'], { cwd: folder, env });
  qemuCompare('vmdk', image, join(folder, 'out'));
}

describe.skipIf(lacksRoot)('installed, with the checkout gone (needs root to mount)', () => {
  let packed;
  afterAll(() => packed && fs.rmSync(dirname(packed), { recursive: true }));

  // The oldest release that is supported, and the two newest with long-term support.
  for (const release of [20, 24, 26]) {
    const bin = join(PROGRAMS, `node${release}/bin`);
    test.skipIf(!fs.existsSync(bin))(
      `from a tarball on Node ${release}, it works, also without fuse-native (needs that Node, from conda-forge)`,
      async () => {
        const folder = tempFolder();
        const env = { ...NO_COMPILER, PATH: `${bin}:${process.env.PATH}` };
        packed ??= tarball(fs.mkdtempSync(join(tmpdir(), 'imgmount-package-')));
        expect(run('sh', ['-c', 'node --version'], { env })).toMatch(`v${release}.`);
        run('npm', ['install', '--global', '--prefix', folder, packed, ...NPM_FLAGS], { env });
        const installed = join(folder, 'lib/node_modules/imgmount');
        fs.rmSync(join(installed, 'node_modules/fuse-native'), { recursive: true, force: true });
        const program = join(folder, 'bin/imgmount');
        expectMainJob(folder, program, env);
        const here = { cwd: folder, env };
        run('xz', ['-k0', 'disk.vmdk'], here);
        const { url } = await faultyServer(folder);
        expect(attempt(program, ['fsck', `${url}/disk.vmdk.xz`], here)).toMatchObject({
          status: 0,
          stderr: '',
        });
        expect(
          attempt(program, ['exec', 'disk.vmdk', '--transport', 'libfuse', '--', 'true'], here)
            .stderr,
        ).toMatch(/fuse-native.*--transport kernel/);
        expect(fs.existsSync(join(installed, 'dist/imgmount.1'))).toBe(true);
      },
    );
  }

  test('from a git URL, it runs, and its types and the examples of docs/library.md hold', () => {
    const [checkout, folder] = [copyOfCheckout(), cleanUpUnder(tempFolder())];
    fs.writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
    run('npm', ['install', `git+file://${checkout}`, ...NPM_FLAGS], {
      cwd: folder,
      env: NO_COMPILER,
      timeout: 170_000,
    });
    fs.rmSync(checkout, { recursive: true });
    expectMainJob(folder, join(folder, 'node_modules/.bin/imgmount'));

    const examples = [
      ...fs.readFileSync(join(ROOT, 'docs/library.md'), 'utf8').matchAll(/```js\n([^]*?)```/g),
    ].map(([, code]) => code);
    expect(examples.length).toBeGreaterThan(2);
    for (const [index, code] of examples.entries()) {
      fs.writeFileSync(join(folder, `example${index}.js`), code);
      const promised = [...code.matchAll(/console\.log\(.*\/\/ (.*)/g)]
        .map(([, line]) => `${line}\n`)
        .join('');
      expect(run(process.execPath, [`example${index}.js`], { cwd: folder })).toBe(promised);
    }
    const strict = [
      '--noEmit',
      '--strict',
      '--allowJs',
      '--checkJs',
      '--module',
      'nodenext',
      '--types',
      'node',
      '--typeRoots',
      join(ROOT, 'node_modules/@types'),
    ];
    run(
      join(ROOT, 'node_modules/.bin/tsc'),
      [...strict, ...examples.map((_code, index) => `example${index}.js`)],
      { cwd: folder },
    );
  });
});

describe('the library', () => {
  test('exports exactly this', async () => {
    const library = await import('../dist/index.js');
    expect(Object.keys(library).sort()).toEqual([
      'ImgmountError',
      'describe',
      'mount',
      'open',
      'openVolume',
      'partitions',
      'unmount',
      'volumes',
    ]);
    const disk = library.open(guestDisk(tempFolder()));
    const members = [
      ...Object.keys(disk),
      ...Object.getOwnPropertyNames(Object.getPrototypeOf(disk)),
    ];
    expect(members.sort().join(' ')).toBe(
      'close constructor discard extents flush read readOnly size write zero',
    );
    disk.close();
    disk.close();
    expect(() => disk.read(0, 1)).toThrow(library.ImgmountError);
  });
});

test.skipIf(lacksRoot)('the demo repairs its guest, and finds its file again (needs root)', () => {
  expect(run(join(ROOT, 'scripts/demo'), ['--ready'])).toMatch(
    /: repairable[^]*: repaired[^]*hello.txt\nWritten through imgmount[^]*no errors/,
  );
});

test('the manual page has every command and option, and groff finds no fault in it', () => {
  const words = ['-man', '-Tascii', '-P-cbou', '-rLL=200n', '-ww', join(ROOT, 'dist/imgmount.1')];
  const { stdout, stderr } = attempt('groff', words);
  expect(stderr).toBe('');
  for (const command of COMMANDS) {
    const section = stdout.split(`\n   ${command.names.join(', ')}\n`)[1].split('Examples:')[0];
    for (const name of Object.keys(command.options)) expect(section).toContain(`-${name}`);
    expect(stdout).toContain(command.examples[0]);
  }
});
