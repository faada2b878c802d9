import * as fs from 'node:fs';
import { join } from 'node:path';
import { readBytes } from '../../../src/disk/disk.js';
import { HostFile } from '../../../src/host/host-file.js';
import { packingOf, sourceAt } from '../../../src/sources/list.js';
import { RangeIo } from '../../../src/sources/spliced-io.js';
import { KiB } from '../../../src/units.js';
import { withImage } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { Random } from '../../support/random.js';
import { run } from '../../support/run.js';

/** Noise, text, zeros, and a repeat from further back than plain Deflate reaches. */
export function diskBytes(name, unit = 48 * KiB) {
  const random = new Random(name);
  const noise = random.bytes(unit);
  const text = Buffer.from(random.bytes(unit).toString('hex'));
  return Buffer.concat([noise, noise, Buffer.alloc(4 * unit), text, Buffer.alloc(unit)]);
}

/** What a shell command makes of `input`. */
export const through = (command, input) =>
  run('sh', ['-c', command], { input, encoding: 'buffer' });

/** A new file that holds the parts, end to end. */
export function fileOf(...parts) {
  const path = join(memoryFolder(), 'packed');
  fs.writeFileSync(path, Buffer.concat(parts));
  return path;
}

/** Runs `command` in a folder that holds `members`. It must write the archive `../a.zip`. */
export function zipOf(command, members) {
  const folder = memoryFolder();
  for (const [name, content] of Object.entries(members)) {
    fs.mkdirSync(join(folder, 'in', name, '..'), { recursive: true });
    fs.writeFileSync(join(folder, 'in', name), content);
  }
  run('sh', ['-c', command], {
    cwd: join(folder, 'in'),
    env: { ...process.env, LC_ALL: 'C.UTF-8' },
  });
  return join(folder, 'a.zip');
}

export const contentOf = (path, options = {}) =>
  withImage(path, options, (disk) => readBytes(disk, 0, disk.size));

/** Opens a file as its kind does, and notes the length of each read of the packed bytes. */
export function openWatched(path, reads = []) {
  const source = sourceAt(path);
  const stored = source.open({ writable: false, lock: 'none' });
  const { compression, container } = packingOf(stored.readBytes(0, 16));
  class Watched extends RangeIo {
    read(buffer, start, length, offset) {
      reads.push(length);
      return super.read(buffer, start, length, offset);
    }
  }
  const io = new Watched(stored, { hostOffset: 0, length: stored.size });
  const file = new HostFile(path, io, { writable: false, regular: true });
  try {
    const archive = container?.open(source, file);
    const content =
      compression?.open(source, file) ??
      archive.at(archive.files[0]).open({ writable: false, lock: 'none' });
    return { content, reads, close: () => [content, stored].forEach((one) => one.close()) };
  } catch (error) {
    stored.close();
    throw error;
  }
}

/** The nameless files that this process has open. */
export function namelessFiles() {
  return fs.readdirSync('/proc/self/fd').flatMap((descriptor) => {
    const link = `/proc/self/fd/${descriptor}`;
    const isOurs = fs.existsSync(link) && /\.imgmount-\w+ \(deleted\)$/.test(fs.readlinkSync(link));
    return isOurs ? [fs.statSync(link)] : [];
  });
}

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
