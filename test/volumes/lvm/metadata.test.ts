import { describe, expect, test } from 'vitest';
import { parseText } from '../../../src/volumes/lvm/text.js';
import { thrownBy } from '../../support/disks.js';
import { expectBytes, logicalNames, openImages } from './expectations.js';
import {
  AREAS,
  extents,
  groupImages,
  groupText,
  linear,
  poke,
  sealArea,
  sealLabel,
  volume,
  writeArea,
  writeLabel,
} from './synthetic.js';

const OLD = { lv: volume(linear(1, 'pv0', 2)) };
const NEW = { lv: volume(linear(1, 'pv0', 7)) };

describe('the label', () => {
  test.for([0, 1, 2, 3])('is found in sector %i', (sector) => {
    const [image] = groupImages(OLD);
    writeLabel(image, 'vgpv0', [AREAS[0]], sector);
    expectBytes(openImages([image]).named('vg-lv'), extents(image, 2));
  });

  test.for([
    ['a wrong checksum', (label) => (label[40] ^= 1)],
    ['the number of another sector', (label) => sealLabel(poke(label, [8, 8, 2]))],
    ['contents outside its sector', (label) => sealLabel(poke(label, [20, 4, 500]))],
    ['a list without an end', (label) => sealLabel(label.fill(1, 104, 512))],
  ])('with %s makes no volume', ([, spoil]) => {
    const [image] = groupImages(OLD);
    spoil(image.subarray(512));
    expect(logicalNames(openImages([image]))).toEqual([]);
  });

  test('of a disk in no group is no cause for a warning', () => {
    const [image] = groupImages(OLD);
    writeArea(image, AREAS[0], undefined);
    sealLabel(poke(image.subarray(512), [140, 4, 0]));
    const tree = openImages([image]);
    expect([logicalNames(tree), tree.warnings]).toEqual([[], []]);
  });
});

describe('copies of the metadata', () => {
  test('a text may wrap around the end of the ring', () => {
    const [image] = groupImages(OLD);
    writeArea(image, AREAS[0], groupText(NEW), { at: AREAS[0].size - 300 });
    expectBytes(openImages([image]).named('vg-lv'), extents(image, 7));
  });

  test.for([0, 1])('the newer one counts when it is in area %i', (index) => {
    const [image] = groupImages(OLD, { copies: 2, seqno: 9 });
    writeArea(image, AREAS[index], groupText(NEW, { seqno: 10 }));
    expectBytes(openImages([image]).named('vg-lv'), extents(image, 7));
  });

  test.for([0, 1])('the newer one counts when it is on disk %i', (index) => {
    const physical = [{}, {}];
    const images = groupImages(OLD, { physical });
    writeArea(images[index], AREAS[0], groupText(NEW, { physical, seqno: 2 }));
    expectBytes(openImages(images).named('vg-lv'), extents(images[0], 7));
  });

  test('one that is marked as ignored does not count', () => {
    const [image] = groupImages(OLD, { copies: 2 });
    writeArea(image, AREAS[0], groupText(NEW, { seqno: 2 }), { flags: 1 });
    expectBytes(openImages([image]).named('vg-lv'), extents(image, 2));
  });

  test.for([
    [/header is damaged/, (area) => (area[100] ^= 1)],
    [/wrong checksum/, (area) => (area[600] ^= 1)],
    [/version 2/, (area) => sealArea(poke(area, [20, 4, 2]))],
    [/another place/, (area) => sealArea(poke(area, [24, 8, 0]))],
    [/lies outside/, (area) => sealArea(poke(area, [48, 8, 2 ** 40]))],
    [
      /limit of 8 MiB/,
      (area) => sealArea(poke(area, [32, 8, 2 ** 24], [40, 8, 2 ** 24 - 1], [48, 8, 2 ** 23 + 1])),
    ],
  ])('the second stands in for the first: %s', ([warning, spoil]) => {
    const [image] = groupImages(OLD, { copies: 2 });
    spoil(image.subarray(AREAS[0].offset));
    const tree = openImages([Buffer.concat([image], /limit/.test(warning) ? 2 ** 25 : undefined)]);
    expectBytes(tree.named('vg-lv'), extents(image, 2));
    expect(tree.warnings).toEqual([expect.stringMatching(warning)]);
  });

  test('a disk without one is served by those of the others', () => {
    const images = groupImages(OLD, { physical: [{}, {}] });
    writeLabel(images[0], 'vgpv0', []);
    expectBytes(openImages(images).named('vg-lv'), extents(images[0], 2));
    expect(openImages([images[0]]).warnings).toEqual([
      expect.stringMatching(/none of the disks has sound metadata/),
    ]);
  });
});

describe('the text', () => {
  test('has comments, escapes, lists and names that begin with a digit', () => {
    const root = parseText(
      '# one\r\n1+a.b-c{ x=-1 y = "a\\"#}\\\\" # two\n z=[ "p",\n3, ] none=[] f=1.5 x=2}#',
    );
    expect(Object.fromEntries(root.section('1+a.b-c').entries)).toEqual({
      x: -1,
      y: 'a"#}\\',
      z: ['p', 3],
      none: [],
      f: 1.5,
    });
  });

  test.for([
    ['a { b = 1', /a name/],
    ['a = "b\\', /end of a string/],
    ['a = [1, ', /a value/],
    ['a b', /"=" or "{"/],
    ['a {} a {}', /"a" twice/],
    ['a {'.repeat(1e5), /fewer levels/],
  ])('is refused when it is not whole (%#)', ([text, pattern]) => {
    expect(thrownBy(() => parseText(text)).message).toMatch(pattern);
  });
});
