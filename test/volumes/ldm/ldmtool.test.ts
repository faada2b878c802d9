import { expect, test } from 'vitest';
import { tempFolder } from '../../support/files.js';
import { run } from '../../support/run.js';
import { CHUNK, everyKind, GROUP_ID, GROUP_NAME } from './build.js';

test('ldmtool finds the same volumes, with their first bytes in the same places', () => {
  const group = everyKind();
  const paths = group.save(tempFolder());
  const ldmtool = (...words) =>
    JSON.parse(run('ldmtool', [...paths.flatMap((path) => ['-d', path]), 'show', ...words]));
  const ours = group.open().volumes.filter(({ type }) => type === 'ldm');
  const names = ours.map(({ name }) => name.slice('ldm-'.length));
  expect(ldmtool('diskgroup', GROUP_ID)).toMatchObject({ name: GROUP_NAME, volumes: names });

  const volumes = names.map((name) => ldmtool('volume', GROUP_ID, name));
  expect(volumes.map((volume) => [volume.type, volume['chunk-size'] * 512])).toEqual([
    ['simple', 0],
    ['spanned', 0],
    ['striped', CHUNK],
    ['mirrored', 0],
    ['RAID5', CHUNK],
  ]);
  for (const [index, { type, size, partitions }] of volumes.entries()) {
    expect(size * 512).toBe(ours[index].size);
    // It lists those of a spanned volume in the order of their records.
    const first = ldmtool('partition', GROUP_ID, partitions.at(type === 'spanned' ? -1 : 0));
    const disk = ldmtool('disk', GROUP_ID, first.disk);
    const { image } = group.disks[paths.indexOf(disk.device)];
    const offset = (disk['data-start'] + first.start) * 512;
    const head = Buffer.alloc(CHUNK);
    ours[index].disk.read(head, 0, CHUNK, 0);
    expect(head.equals(image.subarray(offset, offset + CHUNK)), type).toBe(true);
  }
});
