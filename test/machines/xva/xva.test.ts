import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { stretchesOf } from '../../../src/disk/stretches.js';
import { KiB, MiB } from '../../../src/units.js';
import { A, B, expectDisk, expectRefused, ova, readsToList } from '../../support/archives.js';
import { thrownBy, withImage } from '../../support/disks.js';
import { memoryFolder, patchFile } from '../../support/files.js';
import { progressOf } from '../../support/long-work.js';
import { contentDespiteMisses } from '../../support/misses.js';
import { qemuImg } from '../../support/qemu.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';
import { attached, blockFiles, record, settings, xvaOf } from './build.js';

const BLOCK = A.length;
const [EMPTY, ZEROS] = [Buffer.alloc(0), Buffer.alloc(BLOCK)];
const joined = (...blocks) => Buffer.concat(blocks);
const oneDisk = (size, members) => xvaOf(settings(attached('Ref:7', size)), members);
const diskOf = (size, blocks, ending) => oneDisk(size, blockFiles('Ref:7', blocks, ending));

describe('the blocks', () => {
  test.each(['.checksum', '.xxhash'])('of 1 MiB are joined, with holes between (%s)', (ending) => {
    const random = new Random('blocks');
    const [first, second, last] = [MiB, MiB, 512].map((length) => random.bytes(length));
    const path = diskOf(3 * MiB + 512, { 0: first, 1: second, 3: last }, ending);
    expectDisk(path, joined(first, second, Buffer.alloc(MiB), last));
    const holes = withImage(path, {}, (disk) => [...stretchesOf(disk)].filter((s) => s.zeros));
    expect(holes).toMatchObject([{ offset: 2 * MiB, length: MiB }]);
    expect(readsToList(path)).toBe(3);
  });

  test('an xxhash that starts with a zero matches', () => {
    const block = Buffer.alloc(BLOCK, 45);
    const members = blockFiles('Ref:7', { 0: block }, '.xxhash');
    expect(members[1][1]).toMatch(/^0/);
    expectDisk(oneDisk(BLOCK, members), block);
  });

  test('an empty one takes a number, and no room', () => {
    const path = diskOf(5 * BLOCK, { 0: A, 2: EMPTY, 3: B, 4: EMPTY, 5: EMPTY, 7: A });
    expectDisk(path, joined(A, ZEROS, B, ZEROS, A));
  });

  test('a last one that was filled up is cut to the size of the disk', () => {
    expectDisk(diskOf(BLOCK + 512, { 0: A, 1: B }), joined(A, B.subarray(0, 512)));
  });

  test.each([
    ['its first block is missing', { 1: A, 2: B }],
    ['its first block is empty', { 0: EMPTY, 1: A, 3: B }],
    [`its blocks end at byte ${2 * BLOCK} of ${3 * BLOCK}`, { 0: A, 1: B }],
    [`its blocks end at byte ${2 * BLOCK} of`, { 0: A, 1: EMPTY, 2: B }],
    ['block 00000003 lies past', { 0: A, 2: B, 3: B }],
    ['block 00000001 has 512 bytes', { 0: A, 1: B.subarray(0, 512), 2: B }],
    [`block 00000002 has ${2 * BLOCK} bytes`, { 0: A, 2: joined(A, B) }],
  ])('a disk is refused if %s', (words, blocks) => {
    expectRefused(diskOf(3 * BLOCK, blocks), 'corrupt', words);
  });

  test('one that is lost, while its checksum is there, is not taken for zeros', () => {
    const members = blockFiles('Ref:7', { 0: A, 1: B, 2: A }).toSpliced(2, 1);
    expectRefused(oneDisk(3 * BLOCK, members), 'corrupt', 'block 00000001 is missing');
  });

  test.each([
    ['.checksum', 'does not match its checksum'],
    ['.xxhash', 'does not match its checksum'],
    [undefined, 'has no valid checksum'],
  ])('a bad one is EIO each time, and its neighbours are read (%s)', (ending, words) => {
    const members = blockFiles('Ref:7', { 0: A, 4: A, 5: B, 6: A, 9: A }, ending);
    const path = oneDisk(10 * BLOCK, ending ? members : members.toSpliced(5, 1));
    if (ending) patchFile(path, fs.readFileSync(path).indexOf(B) + 5000, Buffer.from([~B[5000]]));
    withImage(path, {}, (disk) => {
      for (let round = 0; round < 2; round++) {
        expect(readBytes(disk, 4 * BLOCK, BLOCK)).toEqual(A);
        expect(thrownBy(() => readBytes(disk, 5 * BLOCK, 512))).toMatchObject({
          errno: 'EIO',
          message: expect.stringContaining(`vm.xva/Ref:7: block 00000005 ${words}`),
        });
        expect(readBytes(disk, 4 * BLOCK + 100, 100)).toEqual(A.subarray(100, 200));
        expect(readBytes(disk, 6 * BLOCK, BLOCK)).toEqual(A);
      }
    });
  });

  test('one whose read is put off is not taken for damaged, or for verified', () => {
    const random = new Random('put off');
    const [first, second, last] = [1, 2, 3].map(() => random.bytes(64 * KiB));
    const path = diskOf(256 * KiB, { 0: first, 1: second, 3: last });
    const expected = joined(first, second, Buffer.alloc(64 * KiB), last);
    expect(contentDespiteMisses(path).equals(expected)).toBe(true);
    patchFile(path, fs.readFileSync(path).indexOf(second), Buffer.from([~second[0]]));
    expect(thrownBy(() => contentDespiteMisses(path)).message).toContain('00000001 does not match');
  });

  test('a bad first or last one hides no other', () => {
    const members = blockFiles('Ref:7', { 0: A, 1: B, 2: A });
    for (const index of [0, 4]) members[index][1] = ZEROS;
    withImage(oneDisk(3 * BLOCK, members), {}, (disk) => {
      expect(readBytes(disk, BLOCK, BLOCK)).toEqual(B);
      expect(thrownBy(() => readBytes(disk, 0, 512)).errno).toBe('EIO');
    });
  });

  test('there may be more of them than a tar has other headers', () => {
    const count = 20_000;
    const blocks = Array.from({ length: count }, (_, index) =>
      A.subarray(index % 999).subarray(0, 64),
    );
    expectDisk(diskOf(count * 64, blocks), joined(...blocks));
  });

  test("a guest's bytes are never taken for an image or an archive", () => {
    const image = join(memoryFolder(), 'inner.qcow2');
    qemuImg('create', '-f', 'qcow2', image, '1M');
    for (const path of [image, ova({ 'a.img': A })]) {
      const content = fs.readFileSync(path);
      expectDisk(diskOf(content.length, { 0: content }), content);
    }
  });
});

describe('the archive', () => {
  const three = () => diskOf(4 * BLOCK, { 0: A, 2: B, 3: A });

  test('it is refused wherever it is cut', () => {
    const path = three();
    for (let size = fs.statSync(path).size - 1024; size >= 512; size -= 256) {
      fs.truncateSync(path, size);
      expectRefused(path, 'truncated', 'the archive is truncated');
    }
  });

  test('a slow listing shows its progress', () => {
    const path = three();
    const reports = progressOf(() => readsToList(path));
    const { size } = fs.statSync(path);
    expect(reports.at(-1)).toEqual(['Listing vm.xva', size - 1024, size]);
  });

  /** Unpacks it into `vm`, and packs the files again that `choose` names. */
  function repacked(choose, ...flags) {
    const path = three();
    const folder = dirname(path);
    fs.mkdirSync(join(folder, 'vm'));
    run('tar', ['-xf', path, '-C', join(folder, 'vm')]);
    run('chmod', ['-R', 'u+rw', folder]);
    const names = run('tar', ['-tf', path]).trim().split('\n');
    const chosen = choose(
      names.map((name) => `vm/${name}`),
      folder,
    );
    run('tar', [...flags, '-cf', path, '-C', folder, ...chosen]);
    return path;
  }

  test.each(['gnu', 'pax'])('it may be packed again, in any order (%s)', (format) => {
    const checksumsLast = (names) =>
      names.toReversed().sort((a, b) => a.includes('.c') - b.includes('.c'));
    expectDisk(repacked(checksumsLast, `--format=${format}`), joined(A, ZEROS, B, A));
  });

  test('of two blocks with one name, the later wins', () => {
    const members = [{ 0: A, 1: A }, { 0: B }].flatMap((blocks) => blockFiles('Ref:7', blocks));
    expectDisk(oneDisk(2 * BLOCK, members), joined(B, A));
  });

  test('a block that is a link is not taken for zeros', () => {
    const path = repacked((names, folder) => {
      const linked = ['', '.checksum'].map((ending) => {
        const name = `vm/Ref:7/00000001${ending}`;
        fs.linkSync(join(folder, `vm/Ref:7/00000000${ending}`), join(folder, name));
        return name;
      });
      return [...names, ...linked];
    });
    expectRefused(path, 'unsupported', "00000001 is named as an XVA's block");
  });
});

describe('the settings', () => {
  const withBlocks = (xml, ...ids) =>
    xvaOf(
      xml,
      ids.flatMap((id, index) => blockFiles(id, { 0: index === 0 ? A : B })),
    );

  test('disks come in the order of their devices, and are chosen by reference or label', () => {
    const records = [
      ...attached('Ref:3', BLOCK, { userdevice: 10 }),
      ...attached('Ref:4', BLOCK, { userdevice: 'xvdc' }, { name_label: 'data &amp; logs' }),
      ...attached('Ref:5', BLOCK, { userdevice: '<string>1</string>' }),
    ];
    const path = withBlocks(settings(records), 'Ref:4', 'Ref:3', 'Ref:5');
    expectRefused(path, 'invalid-argument', 'it holds 3 disks: Ref:5, Ref:4, Ref:3.');
    expectDisk(path, B, { disk: 'Ref:3' });
    expectDisk(path, A, { disk: 'data & logs' });
  });

  test.each([
    ['a CD', attached('Ref:8', BLOCK, { type: 'CD' })],
    ['an empty drive', [attached('Ref:8', 0, { empty: true, VDI: 'OpaqueRef:NULL' })[0]]],
    [
      'an ISO file that is attached as a disk',
      [
        ...attached('Ref:8', BLOCK, {}, { SR: 'Ref:2' }),
        record('SR', 'Ref:2', { content_type: 'iso' }),
      ],
    ],
    [
      "a snapshot's disk",
      [
        ...attached('Ref:8', BLOCK, { VM: 'Ref:2' }),
        record('VM', 'Ref:2', { is_a_snapshot: true }),
      ],
    ],
    ["a suspended VM's memory", [record('VDI', 'Ref:8', { type: 'suspend', virtual_size: BLOCK })]],
  ])('%s is left out', (_, records) => {
    const xml = settings([...records, ...attached('Ref:7', BLOCK)]);
    expectDisk(withBlocks(xml, 'Ref:7', 'Ref:8'), A);
  });

  test('a snapshot that was exported alone gives its disk', () => {
    const xml = settings(attached('Ref:7', BLOCK), { is_a_snapshot: true });
    expectDisk(withBlocks(xml, 'Ref:7'), A);
  });

  test.each(
    [
      ['not-found', 'not only its metadata', settings(attached('Ref:8', BLOCK))],
      ['corrupt', 'has no valid size', settings(attached('Ref:7', '1e3'))],
      ['corrupt', 'has no disk record', settings(attached('Ref:7', BLOCK, { VDI: 'Ref:9' }))],
      ['corrupt', 'has no disk record', settings(attached('../x', BLOCK))],
      ['corrupt', 'belongs to no VM', settings(attached('Ref:7', BLOCK, { VM: 'Ref:9' }))],
      ['corrupt', 'it describes no VM', '<value>text</value>'],
      ['corrupt', 'larger than 4 MiB', ' '.repeat(4 * MiB + KiB)],
      ['unsupported', 'XVA of version 1', '<appliance version="0.1"><vm name="a"/></appliance>'],
    ].map(([code, words, xml]) => ({ code, words, xml })),
  )('it is refused with "$words"', ({ code, words, xml }) => {
    expectRefused(withBlocks(xml, 'Ref:7'), code, words);
  });
});
