// Lays VHDs out as other products do, sharing nothing with the product's writer.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { basename } from 'node:path';
import { alignUp, KiB } from '../../../src/units.js';
import { patchFile, peek } from '../../support/files.js';
import { Model } from '../../support/model.js';
import { Random } from '../../support/random.js';

export const BLOCK = 128 * KiB;
export const STORED_BLOCK = BLOCK + 512;
export const TABLE_OFFSET = 1536;

export function seal(bytes, at) {
  bytes.writeUInt32BE(0, at);
  bytes.writeUInt32BE(0xffffffff - bytes.reduce((sum, byte) => sum + byte, 0), at);
  return bytes;
}

const uuidOf = (path) => createHash('md5').update(basename(path)).digest();
export const utf16le = (text) => Buffer.from(text, 'utf16le');

export function footerFor(path, options) {
  const {
    size,
    type,
    creator = 'win ',
    version = 0x10000,
    chs = [65535, 16, 255],
    saved,
  } = options;
  const footer = Buffer.alloc(512);
  footer.write('conectix');
  footer.writeUInt32BE(2, 8);
  footer.writeUInt32BE(0x10000, 12);
  footer.writeBigInt64BE(type === 2 ? -1n : 512n, 16);
  footer.write(`${creator}\0\x01\0\0Wi2k`, 28, 'latin1');
  footer.writeUInt32BE(version, 32);
  footer.writeBigUInt64BE(BigInt(size), 40);
  footer.writeBigUInt64BE(BigInt(size), 48);
  footer.writeUInt16BE(chs[0], 56);
  footer.set(chs.slice(1), 58);
  footer.writeUInt32BE(type, 60);
  footer.set(uuidOf(path), 68);
  footer[84] = saved ? 1 : 0;
  return seal(footer, 64);
}

export function buildFixed(path, content, { footerBytes = 512, ...fields } = {}) {
  const footer = footerFor(path, { size: content.length, type: 2, ...fields });
  fs.writeFileSync(path, Buffer.concat([content, footer.subarray(0, footerBytes)]));
  return { path, model: Model.of(content) };
}

/**
 * A dynamic disk, or with `parent` (what a builder returned) a differencing one. `writes` lists
 * `[offset, length]` in whole sectors; only their bits are set, as Windows does. With `aligned`,
 * each block's data starts on a page, as Xen has it.
 */
export function buildSparse(path, options) {
  const { parent, size = parent.model.size, writes = [], blockBytes = BLOCK } = options;
  const { footerBytes = 512, afterTable = Buffer.alloc(0) } = options;
  const footer = footerFor(path, { ...options, size, type: parent ? 4 : 3 });
  const { entries = Math.ceil(size / blockBytes) } = options;
  const table = Buffer.alloc(alignUp(entries * 4, 512)).fill(0xff, 0, entries * 4);
  const header = Buffer.alloc(1024).fill(0xff, 8, 16);
  header.write('cxsparse');
  header.writeBigUInt64BE(BigInt(TABLE_OFFSET), 16);
  header.writeUInt32BE(0x10000, 24);
  header.writeUInt32BE(entries, 28);
  header.writeUInt32BE(blockBytes, 32);
  const parts = [footer, header, table, afterTable];
  const end = () => parts.reduce((sum, { length }) => sum + length, 0);
  if (parent) {
    const { parentName = basename(parent.path) } = options;
    const { locators = { W2ru: utf16le(`.\\${parentName}`) } } = options;
    if (!parent.isRaw) header.set(footerOf(parent.path).subarray(68, 84), 40);
    header.writeUInt32BE(options.parentTime ?? 0, 56);
    header.set(utf16le(parentName).swap16(), 64);
    for (const [index, [platform, data]] of Object.entries(locators).entries()) {
      const entry = header.subarray(576 + 24 * index);
      entry.write(platform);
      entry.writeUInt32BE(512, 4);
      entry.writeUInt32BE(data.length, 8);
      entry.writeBigUInt64BE(BigInt(end()), 16);
      parts.push(Buffer.concat([data], 512));
    }
  }
  seal(header, 36);

  const model = parent?.model.resized(size) ?? new Model(size);
  const random = new Random(basename(path));
  const bitmapBytes = alignUp(blockBytes / 4096, 512);
  const blocks = new Map();
  for (const [offset, length] of writes) {
    const bytes = random.bytes(length);
    model.write(offset, bytes);
    for (let done = 0; done < length; done += 512) {
      const index = Math.floor((offset + done) / blockBytes);
      const sector = ((offset + done) % blockBytes) / 512;
      if (!blocks.has(index)) {
        if (options.aligned) parts.push(Buffer.alloc(alignUp(end() + 512, 4096) - 512 - end()));
        table.writeUInt32BE(end() / 512, index * 4);
        blocks.set(index, Buffer.alloc(bitmapBytes + blockBytes));
        parts.push(blocks.get(index));
      }
      blocks.get(index)[sector >> 3] |= 0x80 >> (sector % 8);
      bytes.copy(blocks.get(index), bitmapBytes + sector * 512, done, done + 512);
    }
  }
  fs.writeFileSync(path, Buffer.concat([...parts, footer.subarray(0, footerBytes)]));
  return { path, model };
}

/** The locators of a child, in their order, as `[platform, text]`. */
export function locatorsOf(path) {
  const header = peek(path, Number(footerOf(path).readBigUInt64BE(16)), 1024);
  return Array.from({ length: 8 }, (_, index) => header.subarray(576 + 24 * index))
    .filter((entry) => entry.readUInt32BE() !== 0)
    .map((entry) => {
      const platform = entry.toString('latin1', 0, 4);
      const data = peek(path, Number(entry.readBigUInt64BE(16)), entry.readUInt32BE(8));
      return [platform, data.toString(platform.startsWith('W2') ? 'utf16le' : 'utf8')];
    });
}

export const sizeOf = (path) => fs.statSync(path).size;
export const footerOf = (path) => peek(path, sizeOf(path) - 512, 512);
export const blockOffset = (path, index) =>
  peek(path, TABLE_OFFSET + index * 4, 4).readUInt32BE() * 512;

export function setEntry(path, index, hostOffset) {
  const entry = Buffer.alloc(4);
  entry.writeUInt32BE(hostOffset === undefined ? 0xffffffff : hostOffset / 512);
  patchFile(path, TABLE_OFFSET + index * 4, entry);
}

/** Changes both footers of a dynamic disk, and keeps their checksums right. */
export function editFooters(path, edit) {
  const footer = footerOf(path);
  edit(footer);
  for (const offset of [0, sizeOf(path) - 512]) patchFile(path, offset, seal(footer, 64));
}

export function editHeader(path, edit) {
  const header = peek(path, 512, 1024);
  edit(header);
  patchFile(path, 512, seal(header, 36));
}
