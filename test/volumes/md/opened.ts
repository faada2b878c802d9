import { onTestFinished } from 'vitest';
import { Disks } from '../../../src/image/disks.js';
import { openImage } from '../../../src/image/open-image.js';
import { findVolumes } from '../../../src/volumes/tree.js';
import { MemoryDisk } from '../shared/memory-disk.js';

/** As a mount has them: each image under its write policy. `array` is the first md volume. */
export function arraysOn(images) {
  const errors = [];
  const disks = new Disks(images, (error) => errors.push(error));
  const { volumes, warnings } = findVolumes(disks.paced);
  let isOpen = true;
  function close() {
    if (!isOpen) return;
    isOpen = false;
    disks.close();
  }
  onTestFinished(close);
  return {
    ...{ volumes, warnings, errors, close, paced: disks.paced },
    array: volumes.find(({ alias }) => alias?.startsWith('md/')),
    named: (name) => volumes.find((volume) => volume.name === name),
  };
}

export const openArrays = (paths, options = {}) =>
  arraysOn(paths.map((path) => openImage(path, { format: 'raw', ...options })));

/** The same for images in memory, which a write changes. */
export function inMemory(images) {
  const disks = images.map((image) => new MemoryDisk(image));
  return { ...arraysOn(disks), disks };
}
