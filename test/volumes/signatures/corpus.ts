import * as fs from 'node:fs';
import { join, resolve } from 'node:path';
import { tempFolder } from '../../support/files.js';
import { run } from '../../support/run.js';

const CORPUS =
  process.env.IMGMOUNT_CORPUS ?? resolve(import.meta.dirname, '../../../../shared/corpus');

export const lacks = (name) => !fs.existsSync(join(CORPUS, name));
export const listIn = (name) => JSON.parse(fs.readFileSync(join(CORPUS, name), 'utf8'));

export function unpacked(archive) {
  const folder = tempFolder();
  run('tar', ['--zstd', '--no-same-owner', '-xf', join(CORPUS, archive), '-C', folder]);
  return folder;
}
