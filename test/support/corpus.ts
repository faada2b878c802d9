import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { tempFolder } from './files.js';
import { run } from './run.js';

export const CORPUS =
  process.env.IMGMOUNT_CORPUS ?? resolve(import.meta.dirname, '../../../shared/corpus');

export const hasCorpus = fs.existsSync(join(CORPUS, 'real.json'));

export const CASES = hasCorpus
  ? ['real.json', 'awkward.json', 'machines.json'].flatMap((name) =>
      JSON.parse(fs.readFileSync(join(CORPUS, name), 'utf8')),
    )
  : [];

/** Unpacks a case into a new folder; `path` is the file to open. */
export function unpack(name) {
  const folder = tempFolder();
  run('tar', ['--zstd', '--no-same-owner', '-xf', join(CORPUS, `${name}.tar.zst`), '-C', folder]);
  run('chmod', ['-R', 'u+w', folder]);
  return { folder, path: join(folder, CASES.find((entry) => entry.case === name).open) };
}

export function hashRange(disk, offset = 0, length = disk.size) {
  const hash = createHash('sha256');
  const buffer = Buffer.allocUnsafe(2 ** 20);
  for (let done = 0; done < length; done += buffer.length) {
    const count = Math.min(buffer.length, length - done);
    disk.read(buffer, 0, count, offset + done);
    hash.update(buffer.subarray(0, count));
  }
  return hash.digest('hex');
}
