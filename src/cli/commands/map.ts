import { withKeychain } from '../../crypto/given-keys.js';
import { printable } from '../../printable.js';
import type { MapEntry } from '../../tools/map.js';
import { terminalAsker } from '../asker.js';
import { command, imageOptionsOf, JSON_OPTION, READ_OPTIONS, SNAPSHOT_OPTION } from '../options.js';
import { notify, STDOUT, toJson, write } from '../output.js';

const FLUSH_AT_CHARACTERS = 32 * 1024;

export const map = command({
  names: ['map'],
  operands: ['IMAGE'],
  summary: 'Show which ranges hold data, and from which layer',
  options: { ...JSON_OPTION, ...SNAPSHOT_OPTION, ...READ_OPTIONS },
  examples: ['imgmount map snap.qcow2', 'imgmount map snap.qcow2 --json'],

  async run(argv, [path = '']) {
    const [{ openImage }, { mapImage }] = await Promise.all([
      import('../../image/open-image.js'),
      import('../../tools/map.js'),
    ]);
    const options = withKeychain(imageOptionsOf(argv), terminalAsker());
    const image = openImage(path, { ...options, readOnly: true, onNotice: notify });
    let pending = '';
    try {
      options.keys.refuseUnusedKeys();
      for (const text of (argv.json ? asJson : asText)(mapImage(image))) {
        if ((pending += text).length < FLUSH_AT_CHARACTERS) continue;
        if (!write(STDOUT, pending)) return;
        pending = '';
      }
    } finally {
      write(STDOUT, pending);
      image.close();
    }
  },
});

function* asJson(entries: Iterable<MapEntry>): Generator<string> {
  let separator = '';
  yield '[';
  for (const entry of entries) {
    yield separator + toJson(entry);
    separator = ',\n';
  }
  yield ']\n';
}

function* asText(entries: Iterable<MapEntry>): Generator<string> {
  const line = (
    start: number | string,
    length: number | string,
    kind: string,
    depth: number | string,
    where: string,
  ): string =>
    `${`${String(start).padEnd(16)}${String(length).padEnd(16)}${kind.padEnd(12)}${String(depth).padEnd(7)}${where}`.trimEnd()}\n`;
  yield line('OFFSET', 'LENGTH', 'KIND', 'LAYER', 'STORED IN');
  for (const { start, length, depth, present, zero, compressed, offset, filename } of entries) {
    const kind = !present ? 'unallocated' : zero ? 'zeros' : compressed ? 'compressed' : 'data';
    yield line(
      start,
      length,
      kind,
      present ? depth : '-',
      filename && !zero ? `${printable(filename)} at ${offset}` : '',
    );
  }
}
