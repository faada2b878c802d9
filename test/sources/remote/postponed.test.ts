import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import {
  allowWaiting,
  forbidWaiting,
  isWaitingAllowed,
  notAtHand,
  whenAtHand,
} from '../../../src/at-hand.js';
import { readBytes } from '../../../src/disk/disk.js';
import { HostFile } from '../../../src/host/host-file.js';
import { openImage } from '../../../src/image/open-image.js';
import { FetchThread } from '../../../src/sources/remote/fetch-thread.js';
import { expectContent } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Random } from '../../support/random.js';
import { applyToDisk, applyToModel, randomChange } from '../../support/requests.js';
import { expectSound } from '../../support/structure.js';
import { randomRange } from '../../support/variant.js';
import { VARIANTS } from '../../support/variants.js';

const MODES = [{}, { cache: 'writeback' }, { copyOnRead: true }];

/** Each read of a file in `folder` misses once, and leaves rubbish in its buffer. */
function makeRemote(folder) {
  const { readUpTo } = HostFile.prototype;
  const missed = new Set();
  HostFile.prototype.readUpTo = function (buffer, start, length, offset) {
    const key = `${this.path} ${offset}`;
    if (isWaitingAllowed() || !this.path.startsWith(folder) || missed.has(key))
      return readUpTo.call(this, buffer, start, length, offset);
    missed.add(key);
    buffer.fill(0xa5, start, start + length);
    throw notAtHand(Promise.resolve());
  };
  onTestFinished(() => void (HostFile.prototype.readUpTo = readUpTo));
  return missed;
}

const served = (work) => new Promise((done, failed) => whenAtHand(work, done, failed));

test.each(VARIANTS.map((variant, index) => ({ ...variant, mode: MODES[index % MODES.length] })))(
  'requests that are set aside halfway leave $name and its overlay right, with $mode',
  async (variant) => {
    const folder = memoryFolder();
    const { path, model } = variant.build(folder);
    const overlay = variant.key ? undefined : join(memoryFolder(), 'overlay.qcow2');
    const options = overlay ? { overlay, ...variant.mode } : { ephemeral: true };
    const disk = openImage(path, { ...variant.options, ...options, tableCacheBytes: 8192 });
    const [missed, random, earlier] = [makeRemote(folder), new Random(variant.name), []];
    try {
      for (let step = 0; step < 12; step++) {
        const change = randomChange(random, variant, model.size, earlier);
        await served(() => applyToDisk(disk, change));
        applyToModel(model, change);
        const { offset, length } = randomRange(random, variant, model.size);
        const bytes = await served(() => readBytes(disk, offset, length));
        expect(bytes.equals(model.read(offset, length)), `${length} at ${offset}`).toBe(true);
      }
      expectContent(disk, model);
    } finally {
      disk.close();
    }
    expect(missed.size).toBeGreaterThan(0);
    if (overlay) expectSound(overlay, { allowPaths: [folder] });
  },
);

test('data that arrives just as a request is set aside is used at once, as no message would follow', () => {
  const thread = new FetchThread(() => undefined);
  onTestFinished(() => thread.end());
  const isDone = vi.fn().mockReturnValueOnce(false).mockReturnValue(true);
  forbidWaiting();
  onTestFinished(() => void allowWaiting());
  thread.await('disk.img', isDone);
  expect(allowWaiting()).toBeUndefined();
});
