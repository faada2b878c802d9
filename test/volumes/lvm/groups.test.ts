import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, test } from 'vitest';
import { volumeNamed } from '../../../src/volumes/report.js';
import { writeBytes } from '../../support/disks.js';
import { fingerprint, memoryFolder, patchFile } from '../../support/files.js';
import { emptyFile } from '../../support/guest-disk.js';
import { run } from '../../support/run.js';
import { openVolumes } from '../../support/volumes.js';
import {
  expectBytes,
  expectProblem,
  expectReadOnly,
  logicalNames,
  openImages,
} from './expectations.js';
import { STACKS, stripedStack } from './stacks.js';
import {
  AREAS,
  EXTENT,
  extents,
  FIRST_EXTENT,
  groupImages,
  groupText,
  hidden,
  linear,
  save,
  segment,
  volume,
  writeArea,
  writeLabel,
} from './synthetic.js';

const ONE = { lv: volume(linear(1, 'pv0', 0)) };
const SPREAD = {
  first: volume(linear(1, 'pv0', 0)),
  second: volume(linear(1, 'pv1', 0)),
  both: volume([linear(1, 'pv0', 1), linear(1, 'pv1', 1)]),
};
const physical = [{}, {}];

/** A disk with each image in a partition. */
function partitioned(...images) {
  const path = emptyFile(`${memoryFolder()}/disk.img`, (images.length + 1) * 2 ** 20);
  const input = images.map((_, index) => `start=${index + 1}MiB,size=1MiB\n`).join('');
  run('sfdisk', ['-q', '--no-tell-kernel', path], { input });
  for (const [index, image] of images.entries()) patchFile(path, (index + 1) * 2 ** 20, image);
  return fs.readFileSync(path);
}

function changed(image, extent) {
  const clone = Buffer.from(image);
  extents(clone, extent).fill('clone');
  return clone;
}

describe('a volume', () => {
  test('is named as in /dev/mapper, and lists what it lies on', () => {
    const images = groupImages({ 'my-root': SPREAD.second }, { name: 'my-vg', physical });
    const found = openImages([partitioned(...images)]).named('my--vg-my--root');
    expect(found).toMatchObject({ alias: 'my-vg/my-root', type: 'lvm', size: EXTENT });
    expect(found.members.map(({ name }) => name)).toEqual(['part2']);
  });

  test('that is hidden is not listed', () => {
    const images = groupImages({ ...ONE, lvol0_pmspare: hidden(linear(1, 'pv0', 1)) });
    expect(logicalNames(openImages(images))).toEqual(['vg-lv']);
  });

  test('takes its segments in the order of their extents', () => {
    const { segment1, segment2, ...rest } = volume([linear(1, 'pv0', 5), linear(1, 'pv0', 3)]);
    const [image] = groupImages({ lv: { ...rest, segment1: segment2, segment2: segment1 } });
    const content = Buffer.concat([extents(image, 5), extents(image, 3)]);
    expectBytes(openImages([image]).named('vg-lv'), content);
  });

  test('is written in its own extents, and nowhere else', () => {
    const { images, content } = stripedStack();
    const { named, paths } = openImages(images);
    const { disk } = named('vg-lv');
    writeBytes(disk, 0, Buffer.alloc(content.length, 'w'));
    disk.zero(2 * EXTENT, 2 * EXTENT, 'punch');
    for (const bytes of [extents(images[0], 9, 2), extents(images[1], 0)]) bytes.fill('w');
    for (const bytes of [extents(images[0], 5), extents(images[1], 3)]) bytes.fill(0);
    expect(paths.map((path, at) => fs.readFileSync(path).equals(images[at]))).toEqual([true, true]);
    expect(disk.allocated(2 * EXTENT, 3 * EXTENT)).toMatchObject({
      zeros: true,
      length: 2 * EXTENT,
    });
    expect(disk.locate(5, EXTENT).hostOffset).toBe(FIRST_EXTENT + 9 * EXTENT + 5);
  });

  test("may hold another guest's disk, with a group of its own", () => {
    const [inner] = groupImages(ONE, { name: 'inner' });
    const guest = partitioned(inner);
    const count = guest.length / EXTENT;
    const [outer] = groupImages(
      { vm: volume(linear(count, 'pv0', 0)) },
      { physical: [{ pe_count: count }] },
    );
    const tree = openImages([Buffer.concat([outer.subarray(0, FIRST_EXTENT), guest])]);
    expectBytes(tree.named('inner-lv'), extents(inner, 0));
    expect(tree.named('inner-lv').members[0].name).toBe('vg-vm-part1');
  });

  test('is read-only where LVM says so, but not for a flag that only locks out old tools', () => {
    const { named } = openImages(
      groupImages({
        fixed: volume(linear(1, 'pv0', 0), ['READ', 'VISIBLE']),
        owned: volume(linear(1, 'pv0', 1), ['READ', 'VISIBLE'], ['WRITE_LOCKED', 'FUTURE']),
      }),
    );
    expectReadOnly(named('vg-fixed'), /marked as read-only/);
    expect(named('vg-owned').disk.writable).toBe(true);
  });

  test('is read-only if a volume that is not understood names it', () => {
    const images = groupImages({ ...ONE, odd: volume(segment('future', 1, { origin: 'lv' })) });
    expectReadOnly(openImages(images).named('vg-lv'), /part of odd/);
  });

  test.for(Object.keys(STACKS))('(%s) is read without a change to any file', (kind) => {
    const { images, content } = STACKS[kind]();
    const paths = save(memoryFolder(), images);
    const before = fingerprint(dirname(paths[0]));
    const tree = openVolumes(paths);
    expectBytes(tree.named('vg-lv'), content);
    tree.named('vg-lv').disk.flush();
    tree.close();
    expect([tree.warnings, fingerprint(dirname(paths[0]))]).toEqual([[], before]);
  });
});

describe('bad metadata costs one volume', () => {
  const stripes = (extentCount, fields) =>
    segment('striped', extentCount, { stripe_count: 2, stripes: ['pv0', 4, 'pv0', 8], ...fields });
  const chain = Object.fromEntries(
    Array.from({ length: 20 }, (_, at) => [
      `l${at}`,
      hidden(linear(1, at ? `l${at - 1}` : 'pv0', at ? 0 : 9)),
    ]),
  );

  test.for([
    [/does not have/, volume(linear(2, 'pv0', 31))],
    [/"pv7", which does not exist/, volume(linear(1, 'pv7', 0))],
    [/made of itself/, volume(linear(1, 'bad', 0))],
    [/limit of 16 layers/, volume(linear(1, 'l19', 0)), chain],
    [/overlap or leave a gap/, volume({ ...linear(1, 'pv0', 4), start_extent: 1 })],
    [/segment_count/, { ...volume(linear(1, 'pv0', 4)), segment_count: 2 }],
    [/stripe_count/, volume(stripes(3, { stripe_size: 8 }))],
    [/stripe_size/, volume(stripes(2, { stripe_size: 0 }))],
    [/stripe_size/, volume(stripes(2, { stripe_size: 24 }))],
    [/same extents/, volume(linear(2, 'pv0', 4)), { other: hidden(linear(9, 'pv0', 5)) }],
    [/same extents/, volume([linear(2, 'pv0', 4), linear(1, 'pv0', 5)])],
    [/flag "FUTURE"/, volume(linear(1, 'pv0', 4), ['READ', 'VISIBLE', 'FUTURE'])],
    [/flag "FUTURE"/, volume({ ...linear(1, 'pv0', 4), type: 'striped+FUTURE' })],
    [/limit of 8 PiB/, volume(segment('zero', 2 ** 50))],
    [/with errors/, volume(segment('error', 1))],
    [
      /VDO/,
      volume(segment('vdo', 1, { vdo_pool: 'pool' })),
      { pool: volume(segment('vdo-pool', 1)) },
    ],
    [/dm-integrity/, volume(segment('integrity', 1))],
    [/"raid7"/, volume(segment('raid7', 1))],
    [/"constructor"/, volume(segment('constructor', 1))],
  ])('%s', ([problem, bad, more]) => {
    const [image] = groupImages({ bad, ...more, ...ONE });
    const tree = openImages([image]);
    expect(logicalNames(tree)).toEqual(['vg-bad', 'vg-lv']);
    expectProblem(tree.named('vg-bad'), problem);
    expectBytes(tree.named('vg-lv'), extents(image, 0));
    expect(tree.named('vg-lv').disk.writable).toBe(true);
  });

  test("extents on LVM's own metadata", () => {
    const volumes = { ...ONE, bad: volume(linear(1, 'pv0', 33)) };
    const images = groupImages(volumes, { copies: 2, physical: [{ pe_count: 36 }] });
    expectProblem(openImages(images).named('vg-bad'), /own metadata/);
  });

  test('a disk that was cut short', () => {
    const [image] = groupImages({ ...ONE, late: volume(linear(2, 'pv0', 9)) });
    const { named } = openImages([image.subarray(0, FIRST_EXTENT + 10 * EXTENT)]);
    expectProblem(named('vg-late'), /past the end of disk/);
    expectBytes(named('vg-lv'), extents(image, 0));
  });
});

describe('a missing disk', () => {
  test('costs only the volumes on it', () => {
    const [first] = groupImages(SPREAD, { physical });
    const { named } = openImages([first]);
    expectBytes(named('vg-first'), extents(first, 0));
    expect(named('vg-first').disk.writable).toBe(true);
    expectProblem(named('vg-both'), /"vgpv1x-.*missing.*\/dev\/vdb.*--with IMAGE/);
    expect(named('vg-both').size).toBe(2 * EXTENT);
  });

  test('that has come back is not written', () => {
    const { named } = openImages(groupImages(SPREAD, { physical: [{}, { flags: ['MISSING'] }] }));
    expectReadOnly(named('vg-both'), /marked as missing/);
    expect(named('vg-first').disk.writable).toBe(true);
  });

  test('that the group has dropped is not used', () => {
    const images = groupImages(SPREAD, { physical });
    writeArea(images[0], AREAS[0], groupText(ONE, { seqno: 2 }));
    const tree = openImages(images.toReversed());
    expect(logicalNames(tree)).toEqual(['vg-lv']);
    expect(tree.warnings).toEqual([expect.stringMatching(/^disk has been removed from the group/)]);
  });

  test('is not replaced by one that has since joined another group', () => {
    const images = groupImages(SPREAD, { physical });
    const moved = { name: 'new', physical: [{ id: 'vgpv1'.padEnd(32, 'x') }] };
    writeArea(images[1], AREAS[0], groupText(ONE, moved));
    const { named } = openImages(images);
    expectProblem(named('vg-second'), /missing/);
    expectBytes(named('new-lv'), extents(images[1], 0));
  });
});

describe('two groups', () => {
  test('of one name are both served, and that of the first image keeps the names', () => {
    const [[first], [second]] = ['a', 'b'].map((id) => groupImages(ONE, { id }));
    const { named, warnings } = openImages([partitioned(first), second]);
    expectBytes(named('vg-lv'), extents(first, 0));
    expectBytes(named('vg-lv.2'), extents(second, 0));
    expect(() => volumeNamed('a.img', [named('vg-lv'), named('vg-lv.2')], 'vg/lv')).toThrow(
      /could be several volumes.*vg-lv, vg-lv\.2/,
    );
    expect(named('vg-lv.2').disk.writable).toBe(true);
    expect(warnings).toEqual([expect.stringMatching(/2 groups are named vg/)]);
  });

  test('that both list a disk without metadata are not served', () => {
    const [first, shared] = groupImages(SPREAD, { physical });
    writeLabel(shared, 'vgpv1', []);
    const [other] = groupImages(SPREAD, {
      name: 'b',
      physical: [{}, { id: 'vgpv1'.padEnd(32, 'x') }],
    });
    const { named } = openImages([first, shared, other]);
    for (const name of ['vg-second', 'b-second']) expectProblem(named(name), /disagree/);
  });

  test('with one id and one sequence number, but different volumes, are not served', () => {
    const images = groupImages(SPREAD, { physical });
    writeArea(images[1], AREAS[0], groupText({ first: SPREAD.second }, { physical }));
    expectProblem(openImages(images).named('vg-first'), /disagree/);
  });
});

describe('a physical volume that is seen twice', () => {
  test('is shown twice and not written, also where one copy lies deeper', () => {
    const [image] = groupImages(ONE);
    const clone = changed(image, 0);
    const { named } = openImages([image, partitioned(clone)]);
    expectBytes(named('vg-lv'), extents(image, 0));
    expectBytes(named('vg-lv.2'), extents(clone, 0));
    for (const name of ['vg-lv', 'vg-lv.2'])
      expectReadOnly(named(name), /disk and disk2-part1 are copies/);
  });

  test('is read by its own metadata, although that of its clone is newer', () => {
    const [image] = groupImages(ONE);
    const [clone] = groupImages({ lv: volume(linear(1, 'pv0', 9)) }, { seqno: 2 });
    const { named } = openImages([image, clone]);
    expectBytes(named('vg-lv'), extents(image, 0));
    expectBytes(named('vg-lv.2'), extents(clone, 9));
  });

  test('is joined only with those on its own disk, if a whole disk was cloned', () => {
    const images = groupImages(SPREAD, { physical });
    const clones = images.map((image) => changed(image, 1));
    const { named } = openImages([partitioned(...images), partitioned(...clones.toReversed())]);
    expectBytes(named('vg-both'), Buffer.concat(images.map((image) => extents(image, 1))));
    expectBytes(named('vg-both.2'), Buffer.concat(clones.map((image) => extents(image, 1))));
  });

  test('is joined with no other, if either copy could be meant', () => {
    const images = groupImages(SPREAD, { physical });
    const { named } = openImages([...images, changed(images[1], 1)]);
    expectProblem(named('vg-both'), /disk2 and disk3 are copies/);
    expectBytes(named('vg-second'), extents(images[1], 0));
    for (const name of ['vg-first', 'vg-second']) expectReadOnly(named(name), /copies/);
  });

  test('is not written although the metadata of one copy is damaged', () => {
    const [image] = groupImages(ONE);
    const broken = Buffer.from(image).fill(1, AREAS[0].offset, FIRST_EXTENT);
    expectReadOnly(openImages([broken, image]).named('vg-lv'), /copies/);
  });
});
