import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readBytes } from '../../../src/disk/disk.js';
import { checkImage } from '../../../src/tools/check.js';
import { KiB, MiB } from '../../../src/units.js';
import { expectImage, noticesOf, thrownBy, withImage, writeBytes } from '../../support/disks.js';
import { fingerprint, memoryFolder, peek } from '../../support/files.js';
import { interruptEverywhere } from '../../support/interruptions.js';
import { Model } from '../../support/model.js';
import { qemuCheck } from '../../support/qemu.js';
import { damagedRanges, expectExactLoss } from '../vdi/damage.js';
import {
  addExtension,
  CLOSED,
  featuresOf,
  fieldOf,
  guid,
  IN_USE,
  isAllDirty,
  makeBundle,
  makeHds,
  NO_GUID,
  qemuReadBundle,
  setEntry,
  setFields,
  TOP,
} from './images.js';

const CLUSTER = 4 * KiB;
const PIECE = 4 * CLUSTER;
const ones = Buffer.alloc(512, 1);
const ROOT = { guid: guid('a'), clusters: [[[0, 7]], [[1, 8]], [[2, 9]]] };
const CHILD = { guid: TOP, clusters: [[[1, 20]], [[0, 21]], [[0, 22]]] };

const bundle = (options = {}) =>
  makeBundle(memoryFolder(), { sizes: [PIECE, PIECE, PIECE], layers: [ROOT, CHILD], ...options });
const edit = ({ descriptor }, from, to) =>
  fs.writeFileSync(descriptor, fs.readFileSync(descriptor, 'utf8').replace(from, to));

describe('opening', () => {
  test('the directory, the descriptor and any file in it all open the whole disk', () => {
    const { path, descriptor, files, model } = bundle({
      layers: [{ ...ROOT, plain: true }, CHILD],
    });
    fs.copyFileSync(descriptor, `${descriptor}.Backup`);
    for (const name of [path, descriptor, files[0][1], files[1][2]]) expectImage(name, model);
    expect(noticesOf(files[0][0]).notices).toMatch(/one part of .*DiskDescriptor\.xml,/);
  });

  test('the descriptor is found among more than a thousand files', () => {
    const { path, files, model } = bundle();
    for (let index = 3; index < 1100; index++)
      fs.writeFileSync(join(path, `disk.${index}.hds`), '');
    expectImage(files[1][2], model);
  });

  test('a file whose descriptor is gone opens alone with a warning, a snapshot read-only', () => {
    const { descriptor, files } = bundle();
    fs.rmSync(descriptor);
    const notices = expect.stringMatching(/not the whole disk/);
    expect(noticesOf(files[1][0])).toEqual({ writable: true, notices });
    expect(noticesOf(files[0][0])).toEqual({ writable: false, notices });
  });

  test('TopGUID names the top, and the default GUID is then one like any other', () => {
    const layers = [
      { ...ROOT, guid: TOP },
      { ...CHILD, guid: guid('b') },
    ];
    const { path, model } = bundle({ layers, topGuid: guid('B') });
    expectImage(path, model);
  });

  test('a top that another snapshot builds on is only read', () => {
    const { path } = bundle({ topGuid: ROOT.guid });
    expect(noticesOf(path)).toEqual({
      writable: false,
      notices: expect.stringMatching(/parent of a snapshot/),
    });
  });

  test('a volume that ploop marks as read-only is only read', () => {
    const image = bundle();
    edit(image, '<StorageData>', '$&<Volume><ReadOnly/></Volume>');
    expect(noticesOf(image.path)).toEqual({
      writable: false,
      notices: expect.stringMatching(/read-only volume/),
    });
  });

  test('--snapshot shows an earlier state by its GUID', () => {
    const { path } = bundle();
    expectImage(path, bundle({ layers: [ROOT] }).model, { snapshot: ROOT.guid.slice(1, -1) });
    expect(thrownBy(() => withImage(path, { snapshot: 'x' }, () => {})).message).toMatch(
      /no snapshot x/,
    );
  });

  test('a snapshot from before the disk was enlarged reads as zeros past its end', () => {
    const { path, files } = bundle({ sizes: [PIECE], layers: [ROOT, { guid: TOP }] });
    makeHds(files[0][0], { size: CLUSTER, clusters: [[0, 7]] });
    expectImage(path, new Model(PIECE).fill(0, CLUSTER, 7));
  });

  test('a byte-order mark, CRLF, entities and a stale absolute path are understood', () => {
    const image = bundle({ sizes: [PIECE], layers: [CHILD] });
    fs.renameSync(image.files[0][0], join(image.path, 'Tom & Zoë.hds'));
    edit(image, /<File>.*<\/File>/, '<File>/Users/tom/old.hdd/Tom &amp; Zo&#xEB;.hds</File>');
    edit(image, /<Snapshots>.*<\/Snapshots>/s, '');
    edit(image, /\n/g, '\r\n');
    edit(image, /^/, '\ufeff');
    expectImage(image.path, image.model);
  });

  test.each([
    [/it is encrypted/, `<Engine>${NO_GUID}`, `<Engine>${guid('3')}`],
    [
      /ploop volume that was cloned/,
      '<StorageData>',
      '$&<Volume><Parent>../base</Parent></Volume>',
    ],
    [/Padding 1/, '<Padding>0', '<Padding>1'],
    [/descriptor version 2\.0/, 'Version="1.0"', 'Version="2.0"'],
    [/unknown type "Sparse"/, '>Compressed<', '>Sparse<'],
    [/form a cycle/, `<ParentGUID>${NO_GUID}`, `<ParentGUID>${TOP}`],
    [/does not list the snapshot/, `<ParentGUID>${NO_GUID}`, `<ParentGUID>${guid('4')}`],
    [/has no file for/, /<Image>.*?<\/Image>/s, ''],
    [/do not follow each other/, '<Start>32', '<Start>40'],
    [/uses .* twice/, `hdd.1.${TOP}`, `hdd.0.${TOP}`],
    [/gone\.hds is missing/, `disk.hdd.1.${TOP}`, 'gone'],
  ])('%s is the refusal, also through one of its files', (message, from, to) => {
    const image = bundle();
    edit(image, from, to);
    const names = message.source.includes('follow')
      ? [image.path]
      : [image.path, image.files[0][2]];
    for (const name of names) expect(thrownBy(() => noticesOf(name)).message).toMatch(message);
  });

  test.each([
    [/not well-formed/, /<Snapshots>.*/s, ''],
    [/not well-formed/, '<Data>', `<Data>${'<a>'.repeat(5000)}${'</a>'.repeat(5000)}`],
    [/DOCTYPE/, '\n', '<!DOCTYPE x [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]>'],
    [/larger than/, /$/, ' '.repeat(8 * MiB)],
    [/not a number/, '<Disk_size>96', '<Disk_size>-96'],
  ])('a descriptor that is bad XML is refused: %s', (message, from, to) => {
    const image = bundle();
    edit(image, from, to);
    expect(thrownBy(() => noticesOf(image.path)).message).toMatch(message);
  });

  test('a plain file outside the bundle is not followed', () => {
    const image = bundle({ sizes: [PIECE], layers: [{ ...CHILD, plain: true }] });
    fs.renameSync(image.files[0][0], join(dirname(image.path), 'private'));
    edit(image, /<File>.*<\/File>/, '<File>../private</File>');
    expect(thrownBy(() => noticesOf(image.path)).code).toBe('reference-refused');
  });
});

describe('writing', () => {
  test('zeros hide a snapshot, and only files of the top change', () => {
    const { path, model, files } = bundle();
    const before = fingerprint(path);
    withImage(path, {}, (disk) => disk.zero(PIECE + CLUSTER, CLUSTER, 'punch'));
    model.zero(PIECE + CLUSTER, CLUSTER);
    expect(qemuReadBundle(files).equals(model.read(0, model.size))).toBe(true);
    const changed = Object.entries(fingerprint(path)).filter(([name, now]) => before[name] !== now);
    expect(changed.map(([name]) => name)).toEqual(files[1].slice(0, 2));
  });

  test("a write in place does not leave a later piece's bitmap stale", () => {
    const { path, files } = bundle();
    addExtension(files[1][2], ['bitmap']);
    withImage(path, {}, (disk) => writeBytes(disk, 2 * PIECE, ones));
    expect(featuresOf(files[1][2]).map(isAllDirty)).toEqual([true]);
  });

  test('copy-on-read leaves the bitmaps as they are, and drops only what a writer must', () => {
    const { path, files, model } = bundle();
    addExtension(files[1][0], ['bitmap', { magic: 5n, data: ones }]);
    addExtension(files[1][1], ['bitmap']);
    const bitmapsOf = () => [0, 1].map((piece) => featuresOf(files[1][piece])[0]);
    const before = bitmapsOf();
    withImage(path, { copyOnRead: true }, (disk) => readBytes(disk, 0, disk.size));
    expect(bitmapsOf()).toEqual(before);
    for (const file of files[1].slice(0, 2)) {
      const [{ data }, other] = featuresOf(file);
      const bits = peek(file, Number(data.readBigUInt64LE(32)) * 512, 2);
      expect([other, fieldOf(file, 'mark'), ...bits]).toEqual([undefined, CLOSED, 1, 0]);
    }
    expect(qemuReadBundle([files[1]]).equals(model.read(0, model.size))).toBe(true);
  });

  test('copy-on-read does not revive a bitmap that a crash left stale', () => {
    const { path, files } = bundle();
    addExtension(files[1][0], ['bitmap']);
    setFields(files[1][0], { mark: IN_USE });
    withImage(path, { copyOnRead: true }, (disk) => readBytes(disk, 0, 1));
    expect(featuresOf(files[1][0]).map(isAllDirty)).toEqual([true]);
  });

  test('a write outdates the bitmap while copies wait, however it is interrupted', () => {
    const { path, files, model } = bundle({ sizes: [PIECE] });
    addExtension(files[1][0], ['bitmap']);
    const after = model.clone().write(CLUSTER, ones);
    const command = (options) =>
      withImage(path, { ...options, copyOnRead: true, cache: 'writeback' }, (disk) => {
        readBytes(disk, 0, 1);
        writeBytes(disk, CLUSTER, ones);
      });
    interruptEverywhere(dirname(path), command, () => {
      const isWritten = withImage(
        path,
        { readOnly: true },
        (disk) => readBytes(disk, CLUSTER, 1)[0] === 1,
      );
      expectImage(path, isWritten ? after : model);
      expect(isWritten && !isAllDirty(featuresOf(files[1][0])[0])).toBe(false);
      expect(checkImage(path).corruptions).toBe(0);
    });
    expectImage(path, after);
    expect(checkImage(path).leaks).toBe(0);
  });

  test('a necessary feature in one piece makes the bundle read-only', () => {
    const { path, files } = bundle();
    addExtension(files[1][1], [{ magic: 5n, flags: 1, data: ones }]);
    expect(noticesOf(path)).toEqual({
      writable: false,
      notices: expect.stringMatching(/necessary Parallels feature 0x5/),
    });
  });
});

test('check places damage in the whole disk, and repair repairs the top alone', () => {
  const { path, files } = bundle();
  setEntry(files[1][1], 3, 500);
  setFields(files[1][2], { mark: IN_USE });
  setEntry(files[0][2], 1, 801);
  const before = fingerprint(path);
  const report = checkImage(path);
  expect(report).toMatchObject({ corruptions: 2, leaks: 1 });
  expect(report.damaged.map(({ offset }) => offset / CLUSTER)).toEqual([7, 9]);
  const notices = [];
  const onNotice = (message) => notices.push(message);
  expect(checkImage(path, { repair: 'all', onNotice })).toMatchObject({ corruptions: 1, leaks: 0 });
  expect(notices).toContain(`${files[0][2]}: it stays damaged, since a snapshot is only read.`);
  expect(fingerprint(path)[files[0][2]]).toBe(before[files[0][2]]);
  for (const file of files[1]) qemuCheck('parallels', file);
});

test("a snapshot's damage has a range only where the disk shows it", () => {
  const { path, files, model } = bundle({ layers: [{ ...ROOT, plain: true }, CHILD] });
  fs.truncateSync(files[0][0], 1.5 * CLUSTER);
  expect(damagedRanges(path, CLUSTER)).toEqual([[2, 4]]);
  expectExactLoss(path, model);
  const hidden = bundle();
  setEntry(hidden.files[0][1], 0, 500);
  expect(checkImage(hidden.path)).toMatchObject({ corruptions: 1, damaged: [] });
  expectImage(hidden.path, hidden.model);
});

test('damage past the end of a storage is not blamed on the next', () => {
  const { path, files } = bundle({ layers: [CHILD] });
  makeHds(files[0][0], { size: 2 * PIECE });
  setEntry(files[0][0], 5, 801);
  expect(checkImage(path)).toMatchObject({ corruptions: 1, damaged: [] });
});
