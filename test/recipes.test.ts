import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MiB } from '../src/units.js';
import { tempFolder } from './support/files.js';
import { guestDisk } from './support/guest-disk.js';
import { cleanUpUnder, IMGMOUNT, imgmount, lacksRoot, ROOT } from './support/mounts.js';
import { qemuCheck } from './support/qemu.js';
import { run } from './support/run.js';
import { serverDisk } from './volumes/guests.js';

const RECIPES = fs
  .readFileSync(join(ROOT, 'docs/recipes.md'), 'utf8')
  .split('\n## ')
  .flatMap((section) =>
    [...section.matchAll(/```sh\n([^]*?)```/g)].map(([, script]) => [
      section.split('\n')[0],
      script,
    ]),
  );

/** What else shows that a recipe did its job. */
const OUTCOMES = {
  "Grow a guest's disk": (image) =>
    expect(
      Number(
        /Block count:\s+(\d+)/.exec(imgmount('exec', image, '--', 'dumpe2fs', '-h', '{2}'))[1],
      ) * 1024,
    ).toBeGreaterThan(1024 * MiB),
  'A guest on LVM or LUKS': (_image, output) =>
    expect(output).toMatch(/├─my--vg-root .* ext4[^]*lost\+found/),
  'Without root': (image) =>
    expect(imgmount('exec', image, '--', 'debugfs', '-R', 'cat copy', '{2}')).toContain('root:'),
};

describe.skipIf(lacksRoot)('the recipes run as written (needs root)', () => {
  test.each(RECIPES)('%s', (title, script) => {
    const folder = cleanUpUnder(tempFolder());
    const image = guestDisk(folder);
    fs.symlinkSync(IMGMOUNT, join(folder, 'imgmount'));
    if (script.includes('lvm.vmdk')) serverDisk(folder, 'lvm.vmdk');
    const env = { ...process.env, PATH: `${folder}:${process.env.PATH}` };
    const output = run('bash', ['-e', '-c', script.replaceAll('/mnt/', `${folder}/`)], {
      cwd: folder,
      env,
    });
    OUTCOMES[title]?.(image, output);
    expect(imgmount('list')).not.toContain(folder);
    qemuCheck('vmdk', image);
  });
});
