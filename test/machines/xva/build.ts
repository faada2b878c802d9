import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { sealHeader } from '../../support/archives.js';
import { memoryFolder } from '../../support/files.js';
import { run } from '../../support/run.js';

function value(content) {
  if (typeof content === 'boolean') return `<value><boolean>${Number(content)}</boolean></value>`;
  if (typeof content !== 'object') return `<value>${content}</value>`;
  if (Array.isArray(content))
    return `<value><array><data>${content.map(value).join('')}</data></array></value>`;
  const members = Object.entries(content).map(
    ([name, member]) => `<member><name>${name}</name>${value(member)}</member>`,
  );
  return `<value><struct>${members.join('')}</struct></value>`;
}

export const record = (type, id, snapshot) => ({ class: type, id, snapshot });

/** The records of a disk, and of its drive in the VM `Ref:0`. */
export const attached = (id, size, drive = {}, disk = {}) => [
  record('VBD', `${id}00`, {
    VM: 'Ref:0',
    VDI: id,
    userdevice: 0,
    type: 'Disk',
    empty: false,
    ...drive,
  }),
  record('VDI', id, { name_label: `disk ${id}`, SR: 'Ref:1', virtual_size: size, ...disk }),
];

export const settings = (records, machine = {}) =>
  value({
    version: { export_vsn: 2 },
    objects: [
      record('VM', 'Ref:0', { is_a_snapshot: false, power_state: 'Halted', ...machine }),
      record('SR', 'Ref:1', { content_type: 'user' }),
      ...records,
    ],
  });

const CHECKSUMS = {
  '.checksum': (block) => createHash('sha1').update(block).digest('hex'),
  '.xxhash': (block) => run('xxh64sum', [], { input: block }).slice(0, 16).toUpperCase(),
};

/** The members for `blocks`, which has each block under its number. */
export const blockFiles = (id, blocks, ending = '.checksum') =>
  Object.entries(blocks).flatMap(([number, block]) => {
    const name = `${id}/${number.padStart(8, '0')}`;
    return [
      [name, block],
      [name + ending, CHECKSUMS[ending](block)],
    ];
  });

/** As the exporter writes it: v7 headers, and no folders. */
export function xvaOf(xml, members) {
  const records = [['ova.xml', xml], ...members].flatMap(([name, content]) => {
    const data = Buffer.from(content);
    const header = Buffer.alloc(512);
    header.write(name);
    header.write(`${'0000000\0'.repeat(3)}${data.length.toString(8).padStart(11, '0')}`, 100);
    header.write('00000000000', 136);
    return [sealHeader(header), data, Buffer.alloc(-data.length & 511)];
  });
  const path = join(memoryFolder(), 'vm.xva');
  fs.writeFileSync(path, Buffer.concat([...records, Buffer.alloc(1024)]));
  return path;
}
