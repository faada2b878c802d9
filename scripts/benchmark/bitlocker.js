import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { buildSync } from 'esbuild';
import { imgmount } from './contenders.js';
import { alternating, IMGMOUNT, MiB, printHeading, ROOT, run, secondsFor } from './shell.js';
import { JOBS, measurement, printRatio } from './volumes.js';

const VOLUME_BYTES = 256 * MiB;
/** The jobs stay clear of BitLocker's own ranges, which cannot be written. */
const PAST_METADATA = 'offset=1M size=255M';

/** No program for Linux makes a BitLocker volume, so the builder of the tests does. */
async function loadBuilder() {
  // Here it finds the packages that it loads.
  const outfile = join(ROOT, 'node_modules/.cache/bitlocker-builder.mjs');
  const entryPoints = [join(ROOT, 'test/volumes/bitlocker/build.ts')];
  buildSync({ entryPoints, outfile, bundle: true, platform: 'node', format: 'esm' });
  return import(outfile).finally(() => fs.rmSync(outfile));
}

async function dislocker(image) {
  fs.mkdirSync('dislocker', { recursive: true });
  run('dislocker-fuse', '-V', image, '-f', 'key.bek', '--', 'dislocker');
  return { raw: resolve('dislocker/dislocker-file'), stop: () => run('umount', 'dislocker') };
}

export async function measureBitLocker({ rows, rounds, seconds }) {
  if (!rows.test('BitLocker')) return;
  const { bitLockerVolume, KEY_FILE, RECOVERY } = await loadBuilder();
  fs.writeFileSync('key.bek', KEY_FILE);
  fs.writeFileSync('recovery', RECOVERY);
  const path = resolve('bitlocker.raw');
  printHeading('BitLocker', 'Unit', 'imgmount', 'dislocker', 'Ratio');
  for (const method of ['xts-128', 'elephant-128']) {
    const options = { method, protectors: ['recovery', 'startup'], encryptedBytes: VOLUME_BYTES };
    const { bytes } = bitLockerVolume(options);
    // Any bytes decrypt to something.
    fs.writeFileSync(path, Buffer.concat([bytes, randomBytes(VOLUME_BYTES - bytes.length)]));
    for (const [name, unit, words] of JOBS) {
      const job = [name, unit, `${words} ${PAST_METADATA}`];
      const ours = imgmount('--volumes', '--key-file', 'key.bek');
      const results = await alternating(
        rounds,
        measurement(ours, path, { file: 'disk-unlocked.raw' }, job, seconds),
        measurement(dislocker, path, {}, job, seconds),
      );
      printRatio(`${name} (${method})`, unit, ...results);
    }
  }
  printHeading('BitLocker', 'Unit', 'imgmount', 'cryptsetup', 'Ratio');
  const timed =
    (...command) =>
    () =>
      secondsFor(() => run(...command, '--key-file', 'recovery', path));
  const times = await alternating(
    rounds,
    timed(IMGMOUNT, 'info'),
    timed('cryptsetup', 'bitlkDump', '-q', '--dump-volume-key'),
  );
  printRatio('Unlock with a recovery password', 's', ...times);
}
