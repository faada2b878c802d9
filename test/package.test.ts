import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { tempFolder } from './support/files.js';
import { guestDisk } from './support/guest-disk.js';
import { cleanUpUnder, lacksRoot, ROOT } from './support/mounts.js';
import { qemuCompare } from './support/qemu.js';
import { attempt, run } from './support/run.js';

const NPM_FLAGS = ['--no-audit', '--no-fund', '--prefer-offline', '--loglevel=error'];
/** Any attempt to compile fails. */
const NO_COMPILER = { ...process.env, CC: 'false', CXX: 'false', MAKE: 'false' };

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

function expectMainJob(folder, program) {
  const image = guestDisk(folder);
  run(program, ['exec', 'disk.vmdk', '--', 'cp', '{}', 'out'], { cwd: folder });
  qemuCompare('vmdk', image, join(folder, 'out'));
}

describe.skipIf(lacksRoot)('installed, with the checkout gone (needs root to mount)', () => {
  test('from a tarball and without fuse-native, it lacks only the libfuse transport', () => {
    const [checkout, folder] = [copyOfCheckout(), tempFolder()];
    fs.symlinkSync(join(ROOT, 'node_modules'), join(checkout, 'node_modules'));
    const [{ filename, files }] = JSON.parse(
      run('npm', ['pack', '--json', '--pack-destination', folder], { cwd: checkout }),
    );
    fs.rmSync(checkout, { recursive: true });
    const unexpected = files
      .map(({ path }) => path)
      .filter(
        (path) =>
          !/^(bin\/.*\.c?js|dist\/.*\.(c?js|d\.ts|txt|cache)|LICENSE|README\.md|package\.json)$/.test(
            path,
          ),
      );
    expect(unexpected).toEqual([]);
    run('npm', ['install', '--global', '--prefix', folder, join(folder, filename), ...NPM_FLAGS], {
      env: NO_COMPILER,
    });
    fs.rmSync(join(folder, 'lib/node_modules/imgmount/node_modules/fuse-native'), {
      recursive: true,
      force: true,
    });
    const program = join(folder, 'bin/imgmount');
    expectMainJob(folder, program);
    expect(
      attempt(program, ['exec', 'disk.vmdk', '--transport', 'libfuse', '--', 'true'], {
        cwd: folder,
      }).stderr,
    ).toMatch(/fuse-native.*--transport kernel/);
  });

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

test.skipIf(lacksRoot)('the demo finds its file on the second mount (needs root)', () => {
  expect(run(join(ROOT, 'scripts/demo'), ['--ready'])).toMatch(
    /cat guest\/hello.txt\nWritten through imgmount[^]*no errors/,
  );
});
