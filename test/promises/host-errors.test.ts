import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openImage } from '../../src/image/open-image.js';
import {
  expectContent,
  expectImage,
  expectSectorsFrom,
  modelOf,
  thrownBy,
  withImage,
} from '../support/disks.js';
import { memoryFolder } from '../support/files.js';
import { forEachHostError } from '../support/host-errors.js';
import { EFFORT, Random, SEED } from '../support/random.js';
import { applyToDisk, applyToModel, randomChange } from '../support/requests.js';
import { expectSound } from '../support/structure.js';
import { ALL_WRITABLE_VARIANTS } from '../support/variants.js';

const CACHES = ['writethrough', 'writeback'];

function survive(variant, path, initial, requests, cache, saboteur) {
  const asOthersSee = () => withImage(path, { ...variant.options, forceShare: true }, modelOf);
  const versions = [initial];
  saboteur.armed = false;
  const disk = openImage(path, { ...variant.options, cache, wrapIo: saboteur.wrapIo });
  saboteur.armed = true;
  for (const request of requests) {
    const perform = () => (request.kind === 'flush' ? disk.flush() : applyToDisk(disk, request));
    const before = versions.at(-1);
    if (request.kind !== 'flush') versions.push(applyToModel(before.clone(), request));
    const hadStruck = saboteur.struck;
    try {
      perform();
      if (!hadStruck) saboteur.expectNoneHidden();
    } catch (error) {
      if (hadStruck || !saboteur.struck || error.name === 'AssertionError') throw error;
      expect(error).toMatchObject({ name: 'ImgmountError', errno: saboteur.errno });
      const seen = modelOf(disk);
      expectSectorsFrom(seen, [before, versions.at(-1)]);
      if (cache === 'writethrough') expectSectorsFrom(asOthersSee(), [seen]);
      if (saboteur.struck !== 'sync') {
        perform();
        continue;
      }
      // After a failed barrier nothing can be promised, so nothing more is accepted.
      for (const action of [
        () => applyToDisk(disk, requests[0]),
        () => disk.flush(),
        () => disk.close(),
      ]) {
        expect(thrownBy(action).code).toBe('sync-failed');
      }
      return expectSectorsFrom(asOthersSee(), versions);
    }
  }
  const wasArmed = !saboteur.struck;
  saboteur.armed = false;
  expectContent(disk, versions.at(-1));
  saboteur.armed = wasArmed;
  try {
    disk.close();
    if (wasArmed) saboteur.expectNoneHidden();
  } catch (error) {
    if (!wasArmed || !saboteur.struck || error.name === 'AssertionError') throw error;
    expect(error.errno).toBe(saboteur.errno);
  }
  expectImage(path, versions.at(-1), variant.options);
  if (!saboteur.struck)
    variant.judge?.(path, versions.at(-1).save(join(memoryFolder(), 'model.raw')));
}

describe.each(ALL_WRITABLE_VARIANTS)('$name', (variant) => {
  const caches =
    EFFORT > 1 ? CACHES : [CACHES[(ALL_WRITABLE_VARIANTS.indexOf(variant) + SEED + 1) % 2]];

  test.each(caches)('a host error fails its request alone, and a retry succeeds (%s)', (cache) => {
    const folder = memoryFolder();
    const { path, model } = variant.build(folder);
    const random = new Random(`${variant.name} ${cache}`);
    const earlier = [];
    const changes = Array.from({ length: 7 }, () =>
      randomChange(random, variant, model.size, earlier),
    );
    const requests = [
      ...changes.slice(0, 4),
      { kind: 'flush' },
      ...changes.slice(4),
      { kind: 'flush' },
    ];
    let runs = 0;
    forEachHostError(folder, (saboteur) => {
      survive(variant, path, model, requests, cache, saboteur);
      expectSound(path, variant.options, { leaks: true });
      if (EFFORT > 1 || runs++ % 8 === 0) variant.judgeCrashed?.(path);
    });
  });
});
