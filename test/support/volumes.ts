import { onTestFinished } from 'vitest';
import { Keychain } from '../../src/crypto/keychain.js';
import { openImage } from '../../src/image/open-image.js';
import { findVolumes } from '../../src/volumes/tree.js';

export const keychainOf = (...keys) =>
  new Keychain(keys.map((key, index) => ({ label: `key ${index + 1}`, bytes: Buffer.from(key) })));

/** The volumes of some images of one guest. They stay open until `close`, or the test's end. */
export function openVolumes(paths, { keys = [], ...options } = {}) {
  const keychain = keychainOf(...keys);
  const images = [];
  const close = () => images.splice(0).forEach((image) => image.close());
  onTestFinished(close);
  for (const path of [paths].flat()) images.push(openImage(path, { ...options, keys: keychain }));
  const { volumes, warnings } = findVolumes(images, { keys: keychain });
  function named(name) {
    const volume = volumes.find((candidate) => candidate.name === name);
    if (!volume) throw new Error(`no ${name} among ${volumes.map((one) => one.name)}: ${warnings}`);
    return volume;
  }
  return { volumes, warnings, named, close };
}
