import { statSync } from 'node:fs';
import { join } from 'node:path';
import { modelOf, withImage } from '../../support/disks.js';
import { memoryFolder } from '../../support/files.js';
import { libvhdiCompare } from '../../support/libvhdi.js';
import { qemuCompare } from '../../support/qemu.js';
import { sevenZipCompare } from '../../support/seven-zip.js';

const saved = (model) => model.save(join(memoryFolder(), 'model.raw'));

/** QEMU goes by the footer's copy and ignores bitmaps. */
export const expectQemuReads = (path, model) => qemuCompare('vpc', path, saved(model));

/** libvhdi goes by the last footer, and heeds bitmaps and parents. The child comes first. */
export const expectLibvhdiReads = (chain, model) => libvhdiCompareChain(chain, saved(model));

/**
 * Small disks are read page by page. In a long read libvhdi overshoots a run that it enters
 * halfway, and takes the padding of a small block's bitmap for more sectors.
 */
export function libvhdiCompareChain(chain, rawPath) {
  const pages = Array.from({ length: Math.ceil(statSync(rawPath).size / 4096) }, (_, index) => ({
    offset: index * 4096,
    length: 4096,
  }));
  libvhdiCompare(chain, rawPath, pages.length <= 2048 ? pages : undefined);
}

/**
 * 7-Zip needs both footers, whole and equal, and a table with no spare entries. It finds a parent
 * beside its child, and fails on bytes under a dynamic disk's clear bits.
 */
export const expectSevenZipReads = (path, model) => sevenZipCompare('vhd', path, saved(model));

export function expectAllRead(path, model) {
  expectQemuReads(path, model);
  expectLibvhdiReads([path], model);
  expectSevenZipReads(path, model);
}

export function expectQemuAgrees(path) {
  expectQemuReads(path, withImage(path, { readOnly: true }, modelOf));
}
