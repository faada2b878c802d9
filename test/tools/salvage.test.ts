import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { commitImage } from '../../src/tools/commit.js';
import { convertImage } from '../../src/tools/convert.js';
import { KiB, MiB } from '../../src/units.js';
import { thrownBy, withImage, writeBytes } from '../support/disks.js';
import { fingerprint, memoryFolder, patchFile, peek } from '../support/files.js';
import { emptyImage } from '../support/guest-disk.js';
import { interruptEverywhere } from '../support/interruptions.js';
import { tryImgmount } from '../support/mounts.js';
import { qemuImg, qemuIo } from '../support/qemu.js';
import { Random } from '../support/random.js';

const CLUSTER = 64 * KiB;
const CONTENT = new Random('salvage').bytes(4 * MiB);

function filledImage(format, ...flags) {
  const folder = memoryFolder();
  const [raw, path] = [
    join(folder, 'content'),
    join(folder, `disk.${format === 'vpc' ? 'vhd' : format}`),
  ];
  fs.writeFileSync(raw, CONTENT);
  qemuImg('convert', '-O', format, ...flags, raw, path);
  fs.rmSync(raw);
  return { folder, path };
}

function rangesIn(notices) {
  return notices.flatMap((notice) => {
    const [, length, offset, state] = /: (\d+) bytes at offset (\d+): (\w+)/.exec(notice) ?? [];
    return state ? { offset: Number(offset), length: Number(length), state } : [];
  });
}

/** Requires a refusal without --salvage, and with it the right bytes outside the listed ranges. */
async function salvaged(path, expected = CONTENT, name = 'out.raw', options = {}) {
  const [folder, notices] = [memoryFolder(), []];
  const output = join(folder, name);
  await expect(convertImage(path, output, options)).rejects.toMatchObject({
    code: expect.stringMatching(/corrupt|truncated|not-found/),
  });
  expect(fs.readdirSync(folder)).toEqual([]);
  await convertImage(path, output, {
    ...options,
    salvage: true,
    onNotice: (notice) => notices.push(notice),
  });
  qemuImg('convert', output, join(folder, 'plain'));
  const [copy, wanted, ranges] = [
    fs.readFileSync(join(folder, 'plain')),
    Buffer.from(expected),
    rangesIn(notices),
  ];
  for (const { offset, length, state } of ranges) {
    if (state === 'unreadable') wanted.fill(0, offset, offset + length);
    else copy.copy(wanted, offset, offset, offset + length);
  }
  expect(copy.subarray(0, wanted.length).equals(wanted)).toBe(true);
  return ranges;
}

/** Where a qcow2 has the L2 entry of a cluster. */
function entryOffset(path, cluster) {
  const pointerAt = (offset) => Number(peek(path, offset, 8).readBigUInt64BE() & 0xffffffffffn);
  return pointerAt(pointerAt(40)) + cluster * 8;
}

const mapTwice = (path, from, to) =>
  patchFile(path, entryOffset(path, to), peek(path, entryOffset(path, from), 8));
const pointPastEnd = (path, cluster) =>
  patchFile(path, entryOffset(path, cluster), Buffer.from('8000000100000000', 'hex'));
const clusterRange = (cluster, state) => ({ offset: cluster * CLUSTER, length: CLUSTER, state });

describe('convert', () => {
  test.each([
    ['qcow2'],
    ['qed'],
    ['vmdk'],
    ['vmdk', '-o', 'subformat=streamOptimized'],
    ['vpc', '-o', 'force_size'],
    ['vhdx', '-o', 'block_size=1M'],
    ['vdi'],
    ['parallels'],
  ])('salvages what is left of a cut-off %s %s %s', async (format, ...flags) => {
    const { path } = filledImage(format, ...flags);
    const cut = fs.readFileSync(path).lastIndexOf(CONTENT.subarray(3 * MiB + 500, 3 * MiB + 600));
    fs.truncateSync(path, cut - 500 + 3 * KiB);
    const [first] = await salvaged(path);
    expect(first.offset).toBeGreaterThanOrEqual(3 * MiB);
    expect(first.offset).toBeLessThanOrEqual(3 * MiB + 3 * KiB);
  });

  test('lists both sides of a cluster that is mapped twice, and one that is lost', async () => {
    const { path } = filledImage('qcow2');
    mapTwice(path, 3, 9);
    pointPastEnd(path, 10);
    const expected = [
      clusterRange(3, 'copied'),
      clusterRange(9, 'copied'),
      clusterRange(10, 'unreadable'),
    ];
    expect(await salvaged(path)).toEqual(expected);
    expect(await salvaged(path, CONTENT, 'out.qcow2', { compress: true })).toEqual(expected);
    const { status, stderr } = tryImgmount('convert', path, `${path}.raw`);
    expect({ status, stderr }).toEqual({
      status: 1,
      stderr: expect.stringMatching(/192 KiB.*--salvage/),
    });
    expect(tryImgmount('convert', path, `${path}.raw`, '--salvage')).toMatchObject({
      status: 0,
      stderr: expect.stringContaining(`at offset ${10 * CLUSTER}`),
    });
  });

  test('lists a compressed cluster that does not expand, which no check finds', async () => {
    const folder = memoryFolder();
    const path = emptyImage(folder, 'qcow2', MiB);
    qemuIo('qcow2', path, ['write -c -P 5 0 1M']);
    const stored = Number(peek(path, entryOffset(path, 6), 8).readBigUInt64BE() & 0xffffffffn);
    patchFile(path, stored, Buffer.alloc(8, 0xff));
    expect(await salvaged(path, Buffer.alloc(MiB, 5))).toEqual([clusterRange(6, 'unreadable')]);
  });

  test('salvages a split disk that lacks an extent', async () => {
    const folder = memoryFolder();
    fs.writeFileSync(join(folder, 'first'), CONTENT);
    const path = join(folder, 'split.vmdk');
    fs.writeFileSync(
      path,
      'version=1\nCID=1\nparentCID=ffffffff\ncreateType="custom"\nRW 8192 FLAT "first" 0\nRW 100 FLAT "gone" 0\n',
    );
    expect(await salvaged(path, Buffer.concat([CONTENT], 4 * MiB + 51_200))).toEqual([
      { offset: 4 * MiB, length: 51_200, state: 'unreadable' },
    ]);
  });

  test('goes on past a wrong refcount, and past damage that a child hides', async () => {
    const { folder, path } = filledImage('qcow2');
    const table = Number(peek(path, 48, 8).readBigUInt64BE());
    patchFile(path, Number(peek(path, table, 8).readBigUInt64BE()) + 20, Buffer.alloc(4));
    expect(tryImgmount('check', path).status).toBe(2);
    await convertImage(path, join(folder, 'a.raw'));
    const child = emptyImage(
      folder,
      'qcow2',
      4 * MiB,
      'child.qcow2',
      '-b',
      'disk.qcow2',
      '-F',
      'qcow2',
    );
    withImage(child, {}, (disk) =>
      writeBytes(disk, 5 * CLUSTER, CONTENT.subarray(5 * CLUSTER, 6 * CLUSTER)),
    );
    pointPastEnd(path, 5);
    await convertImage(child, join(folder, 'b.raw'));
    for (const name of ['a.raw', 'b.raw'])
      expect(fs.readFileSync(join(folder, name)).equals(CONTENT)).toBe(true);
    pointPastEnd(path, 6);
    expect(await salvaged(child)).toEqual([clusterRange(6, 'unreadable')]);
  });
});

describe('commit', () => {
  function damagedOverlay() {
    const folder = memoryFolder();
    const [base, overlay] = [join(folder, 'base.raw'), join(folder, 'fix.qcow2')];
    fs.writeFileSync(base, Buffer.alloc(4 * CLUSTER, 1));
    withImage(base, { overlay }, (disk) => writeBytes(disk, 0, Buffer.alloc(3 * CLUSTER, 2)));
    pointPastEnd(overlay, 1);
    const expected = Buffer.concat([2, 1, 2, 1].map((value) => Buffer.alloc(CLUSTER, value)));
    return { folder, base, overlay, expected };
  }

  test('of a damaged overlay stops, or with --salvage keeps the older bytes and the overlay', () => {
    const { folder, base, overlay, expected } = damagedOverlay();
    const before = fingerprint(folder);
    expect(thrownBy(() => commitImage(overlay)).message).toContain('--salvage');
    expect(fingerprint(folder)).toEqual(before);
    const { status, stdout, stderr } = tryImgmount('commit', overlay, '--salvage');
    expect(status, stderr).toBe(0);
    expect(rangesIn(stderr.split('\n'))).toEqual([clusterRange(1, 'unreadable')]);
    expect(stdout).toContain('was not emptied');
    expect(fs.readFileSync(base).equals(expected)).toBe(true);
  });

  test('with --salvage can be run again wherever it was interrupted', () => {
    const { folder, base, overlay, expected } = damagedOverlay();
    const commit = (options) => commitImage(overlay, { ...options, salvage: true });
    // A salvage goes on past a failed read, so only other faults are passed on.
    const reading = (wrapIo) => (io, file) => ({ ...wrapIo(io, file), read: io.read.bind(io) });
    interruptEverywhere(
      folder,
      (options) => commit({ ...options, wrapIo: reading(options.wrapIo) }),
      (options) => {
        commit(options);
        expect(fs.readFileSync(base).equals(expected)).toBe(true);
      },
    );
  });

  test('stops at a parent in which a write could change another cluster', () => {
    const { folder, path } = filledImage('qcow2');
    const child = emptyImage(
      folder,
      'qcow2',
      4 * MiB,
      'child.qcow2',
      '-b',
      'disk.qcow2',
      '-F',
      'qcow2',
    );
    qemuIo('qcow2', child, [`write ${3 * CLUSTER} 64k`]);
    mapTwice(path, 3, 9);
    const before = fingerprint(folder);
    expect(thrownBy(() => commitImage(child)).message).toMatch(
      /disk\.qcow2: it is damaged.*--salvage/,
    );
    expect(fingerprint(folder)).toEqual(before);
  });
});
