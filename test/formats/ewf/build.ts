import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { deflateSync } from 'node:zlib';
import { CHUNK } from './acquire.js';

// Writes what ewfacquire cannot: Ex01, read errors, tiny segments, and chosen damage.

export function le(...fields) {
  return Buffer.concat(
    fields.map(([width, value]) => {
      const field = Buffer.alloc(Math.max(width, 8));
      field.writeBigUInt64LE(BigInt(value));
      return field.subarray(0, width);
    }),
  );
}

/** zlib ends its streams with this checksum, so the product's own code has no part in it. */
export function sealed(content) {
  const checksum = Buffer.from(deflateSync(content, { level: 0 }).subarray(-4)).reverse();
  return Buffer.concat([content, checksum]);
}

function inGroups(items, count) {
  return Array.from({ length: Math.ceil(items.length / count) }, (_, index) =>
    items.slice(index * count, (index + 1) * count),
  );
}

function extension(initial, number) {
  if (number < 100) return `${initial}${String(number).padStart(2, '0')}`;
  const letters = [676, 26, 1].map((unit, place) => {
    const steps = Math.floor((number - 100) / unit);
    return place === 0 ? initial.charCodeAt(0) + steps : 65 + (steps % 26);
  });
  return String.fromCharCode(...letters);
}

function packed(chunk) {
  const stream = deflateSync(chunk);
  const isCompressed = stream.length < chunk.length;
  return { isCompressed, stored: isCompressed ? stream : sealed(chunk), plain: chunk };
}

const unicode = (tags) =>
  Buffer.from(
    `\ufeff1\nmain\n${Object.keys(tags).join('\t')}\n${Object.values(tags).join('\t')}\n\n`,
    'utf16le',
  );

/**
 * Fills in the options of both versions. `chunks` and `size` can stand in for `content`. `tamper`
 * may change each structure before it gets its checksum.
 */
function planOf(content, options) {
  const { chunkBytes = CHUNK, perTable = 4, tablesPerSegment = 2, tamper = () => {} } = options;
  const {
    size = content.length,
    chunks = Array.from({ length: Math.ceil(size / chunkBytes) }, (_, index) =>
      packed(content.subarray(index * chunkBytes, (index + 1) * chunkBytes)),
    ),
  } = options;
  const changed = (kind, bytes) => tamper(kind, bytes) ?? bytes;
  return {
    setId: Buffer.alloc(16, 7),
    tags: {},
    errors: [],
    hashes: ['md5', 'sha1'],
    ...options,
    sectors: size / 512,
    sectorsPerChunk: chunkBytes / 512,
    chunkCount: Math.ceil(size / chunkBytes),
    segments: inGroups(inGroups(chunks, perTable), tablesPerSegment),
    changed,
    seal: (kind, bytes) => sealed(changed(kind, bytes)),
    hashOf: (algorithm) => createHash(algorithm).update(content).digest(),
  };
}

/** The layout of EnCase 6. */
export function buildE01(folder, content, options = {}) {
  const plan = planOf(content, options);
  const { seal, segments, errors } = plan;
  const volume = Buffer.alloc(1048);
  le([4, 1], [4, plan.chunkCount], [4, plan.sectorsPerChunk], [4, 512], [8, plan.sectors]).copy(
    volume,
  );
  plan.setId.copy(volume, 64);
  for (const [index, tables] of segments.entries()) {
    const parts = [Buffer.from('EVF\t\r\n\xff\0\x01', 'latin1'), le([2, index + 1], [2, 0])];
    let at = 13;
    const add = (type, ...pieces) => {
      const body = Buffer.concat(pieces);
      const size = pieces.length > 0 ? 76 + body.length : 0;
      const name = Buffer.concat([Buffer.from(type)], 16);
      parts.push(seal('descriptor', Buffer.concat([name, le([8, at + size], [48, size])])), body);
      at += size;
    };
    if (index === 0) {
      const text = unicode({ a: '', c: '', n: '', e: '', t: '', av: '6.19', ...plan.tags });
      add('header2', deflateSync(plan.changed('text', text)));
    }
    add(index === 0 ? 'volume' : 'data', seal('volume', Buffer.from(volume)));
    for (const chunks of tables) {
      const base = at;
      let next = 76;
      const entries = chunks.map(({ isCompressed, stored }) => {
        next += stored.length;
        return [4, next - stored.length + (isCompressed ? 2 ** 31 : 0)];
      });
      add('sectors', ...chunks.map(({ stored }) => stored));
      const header = seal('table', le([8, chunks.length], [12, base]));
      const list = seal('entries', le(...entries));
      add('table', header, list);
      add('table2', header, list);
    }
    if (index === segments.length - 1) {
      const list = le(
        ...errors.flatMap(([first, count]) => [
          [4, first],
          [4, count],
        ]),
      );
      if (errors.length > 0)
        add('error2', seal('errors', le([516, errors.length])), seal('errors', list));
      if (plan.hashes.includes('sha1'))
        add('digest', seal('digest', Buffer.concat(['md5', 'sha1'].map(plan.hashOf), 76)));
      if (plan.hashes.includes('md5'))
        add('hash', seal('hash', Buffer.concat([plan.hashOf('md5')], 32)));
      add('done');
    } else add('next');
    fs.writeFileSync(join(folder, `disk.${extension('E', index + 1)}`), Buffer.concat(parts));
  }
  return join(folder, 'disk.E01');
}

const padded = (bytes) => Buffer.concat([bytes], Math.ceil(bytes.length / 16) * 16);

/** With `unchecked`, chunks are stored as they are, with no checksum. */
export function buildEx01(folder, content, options = {}) {
  const plan = planOf(content, options);
  const { seal, segments, errors, method = 1, sectionFlags = 0 } = plan;
  const device = { sn: 'S123', md: 'Model', ts: plan.sectors, dt: 'f', bp: 512, ph: 1 };
  const facts = {
    nm: '',
    tb: plan.chunkCount,
    cp: 1,
    sb: plan.sectorsPerChunk,
    gr: 64,
    ...plan.tags,
  };
  let firstChunk = 0;
  for (const [index, tables] of segments.entries()) {
    const fields = le([1, 2], [1, 1], [2, method], [4, index + 1]);
    const parts = [Buffer.from('EVF2\r\n\x81\0', 'latin1'), fields, plan.setId];
    let [at, previous] = [32, 0];
    const add = (type, ...pieces) => {
      const body = Buffer.concat(pieces.map(padded));
      const padding = body.length - Buffer.concat(pieces).length;
      const descriptor = le(
        [4, type],
        [4, sectionFlags],
        [8, previous],
        [8, body.length],
        [4, 64],
        [32, padding],
      );
      parts.push(body, seal('descriptor', descriptor));
      previous = at + body.length;
      at = previous + 64;
    };
    add(1, deflateSync(plan.changed('text', unicode(device))));
    add(2, deflateSync(plan.changed('text', unicode(facts))));
    for (const chunks of tables) {
      const bodies = [];
      let next = at;
      const entries = chunks.map(({ isCompressed, stored, plain }) => {
        const pattern = plain.subarray(0, 8);
        if (plain.equals(Buffer.alloc(plain.length, pattern)))
          return Buffer.concat([pattern, le([4, 0], [4, 5])]);
        const [body, flags] = plan.unchecked ? [plain, 0] : [stored, isCompressed ? 1 : 2];
        bodies.push(body);
        next += padded(body).length;
        return le([8, next - padded(body).length], [4, body.length], [4, flags]);
      });
      add(3, ...bodies);
      add(
        4,
        seal('table', le([8, firstChunk], [8, chunks.length])),
        seal('entries', Buffer.concat(entries)),
      );
      firstChunk += chunks.length;
    }
    if (index === segments.length - 1) {
      const list = le(
        ...errors.flatMap(([first, count]) => [
          [8, first],
          [8, count],
        ]),
      );
      if (errors.length > 0) add(5, seal('errors', le([16, errors.length])), seal('errors', list));
      for (const algorithm of plan.hashes)
        add(algorithm === 'md5' ? 8 : 9, seal('hash', plan.hashOf(algorithm)));
      add(15);
    } else add(13);
    fs.writeFileSync(join(folder, `disk.E${extension('x', index + 1)}`), Buffer.concat(parts));
  }
  return join(folder, 'disk.Ex01');
}
