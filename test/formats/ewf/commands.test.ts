import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { convertImage } from '../../../src/tools/convert.js';
import { MiB } from '../../../src/units.js';
import { expectImage, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile, tempFolder } from '../../support/files.js';
import { emptyFile } from '../../support/guest-disk.js';
import { Model } from '../../support/model.js';
import {
  cleanUpUnder,
  imgmount,
  lacksRoot,
  mountImage,
  onFile,
  sha1,
  tryImgmount,
} from '../../support/mounts.js';
import { qemuCompare } from '../../support/qemu.js';
import { attempt, run } from '../../support/run.js';
import { acquire, CHUNK, mixedContent, segmentOf } from './acquire.js';
import { buildE01 } from './build.js';

const CONTENT = mixedContent(200);

test('info shows the case as safe text, and as it is in JSON', () => {
  const tags = { e: 'Zo\u00eb', t: 'red\x1b[31m\u202e', p: 'hash of a password' };
  const path = buildE01(memoryFolder(), mixedContent(2), { tags });
  const text = imgmount('info', path);
  expect(text).toMatch(
    /examiner: +Zo\u00eb\nnotes: +red\\x1b\[31m\\u202e\n[^]*md5: +[\da-f]{32}\n/,
  );
  const json = imgmount('info', path, '--json');
  expect(JSON.parse(json)['format-specific'].data).toMatchObject({
    examiner: tags.e,
    notes: tags.t,
  });
  expect(text + json).not.toContain('password');
});

test('convert makes a copy that QEMU finds equal', async () => {
  const folder = memoryFolder();
  const copy = join(folder, 'copy.qcow2');
  await convertImage(acquire(folder, CONTENT), copy);
  qemuCompare('qcow2', copy, Model.of(CONTENT).save(join(folder, 'expected.raw')));
  expectImage(copy, Model.of(CONTENT));
});

test('an overlay opens by itself, knows every segment, and is refused by QEMU', () => {
  const folder = memoryFolder();
  const path = acquire(folder, CONTENT);
  const overlay = join(folder, 'changes.qcow2');
  const before = fingerprint(folder);
  withImage(segmentOf(path, 'E02'), { overlay }, (disk) =>
    writeBytes(disk, 700, Buffer.from('new')),
  );
  const model = Model.of(CONTENT).write(700, Buffer.from('new'));
  expectImage(overlay, model);
  expectImage(path, model, { overlay });
  expect(attempt('qemu-io', ['-r', '-c', 'read 0 512', overlay]).stderr).toContain(
    'Unknown driver',
  );
  expect(tryImgmount('commit', overlay).stderr).toContain('is never changed');
  expect(tryImgmount('create', join(folder, 'child.qed'), '--backing', path).stderr).toContain(
    'QEMU would show wrong bytes',
  );
  expect(fingerprint(folder)).toMatchObject(before);
  fs.appendFileSync(segmentOf(path, 'E02'), 'x');
  expect(thrownBy(() => expectImage(overlay, model)).code).toBe('parent-mismatch');
});

describe.skipIf(lacksRoot)('through the kernel (needs root)', () => {
  test('sequential reads are right, and EIO at a bad chunk', () => {
    const folder = tempFolder();
    const path = acquire(folder, CONTENT);
    const second = segmentOf(path, 'E02');
    const noise = CONTENT.subarray(120 * CHUNK, 121 * CHUNK);
    patchFile(second, fs.readFileSync(second).indexOf(noise) + 9, Buffer.from([~noise[9]]));
    const { raw, stderr } = mountImage(folder, path);
    expect(stderr).toContain('opened read-only');
    const steps = Array.from({ length: 200 }, (_, index) => ({
      kind: 'read',
      offset: index * CHUNK,
      length: CHUNK,
    }));
    const expected = steps.map(({ offset }) => sha1(CONTENT.subarray(offset, offset + CHUNK)));
    expect(onFile(raw, steps, { flags: ['O_RDONLY', 'O_DIRECT'] })).toEqual(
      expected.with(120, 'EIO'),
    );
  });

  test("files and fsck reach the guest's filesystem", () => {
    const folder = cleanUpUnder(tempFolder());
    const [tree, guest] = [join(folder, 'tree'), join(folder, 'guest')];
    fs.mkdirSync(tree);
    fs.writeFileSync(join(tree, 'exhibit'), CONTENT);
    const raw = emptyFile(join(folder, 'source.raw'), 16 * MiB);
    run('mkfs.ext4', ['-q', '-d', tree, raw]);
    const path = acquire(folder, raw);
    expect(tryImgmount('fsck', path)).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('clean'),
    });
    imgmount('files', path, guest);
    const [exhibit] = run('find', [guest, '-name', 'exhibit']).split('\n');
    expect(run('sha1sum', [exhibit])).toContain(sha1(CONTENT));
    imgmount('unmount', guest);
  });
});
