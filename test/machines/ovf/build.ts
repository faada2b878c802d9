import * as fs from 'node:fs';
import { join } from 'node:path';
import { run } from '../../support/run.js';

const attributes = (values) =>
  Object.entries(values)
    .filter(([, value]) => value !== undefined)
    .map(([key, value]) => `ovf:${key}="${value}"`)
    .join(' ');

/** An OVF for `files`, each `{ href, size, … }`. By default each of them is a disk. */
export function ovfText(files, disks = files.map((_, index) => ({ fileRef: `file${index}` }))) {
  const namespace = 'http://schemas.dmtf.org/ovf/envelope/1';
  return [
    '<?xml version="1.0" encoding="UTF-8"?>',
    `<Envelope xmlns="${namespace}" xmlns:ovf="${namespace}"><References>`,
    ...files.map((file, index) => `<File ${attributes({ id: `file${index}`, ...file })}/>`),
    '</References><DiskSection><Info>Disks</Info>',
    ...disks.map((disk, index) => `<Disk ${attributes({ diskId: `vmdisk${index}`, ...disk })}/>`),
    '</DiskSection></Envelope>',
  ].join('\n');
}

/** Has GNU tar pack `members` in order. One whose content is undefined is in `folder` already. */
export function pack(folder, members, ...flags) {
  for (const [name, content] of Object.entries(members)) {
    fs.mkdirSync(join(folder, name, '..'), { recursive: true });
    if (content !== undefined) fs.writeFileSync(join(folder, name), content);
  }
  const path = join(folder, 'vm.ova');
  run('tar', ['--format=ustar', ...flags, '-cf', path, '-C', folder, ...Object.keys(members)]);
  for (const name of Object.keys(members)) fs.rmSync(join(folder, name));
  return path;
}

/** `content` as the members of a file in chunks. */
export function chunked(name, content, chunkBytes) {
  return Object.fromEntries(
    Array.from({ length: Math.ceil(content.length / chunkBytes) }, (_, index) => [
      `${name}.${String(index).padStart(9, '0')}`,
      content.subarray(index * chunkBytes, (index + 1) * chunkBytes),
    ]),
  );
}
