import { worded } from '../../../src/advice.js';
import { findVolumes } from '../../../src/volumes/tree.js';
import { keychainOf } from '../../support/volumes.js';
import { MemoryDisk } from '../shared/memory-disk.js';
import { KEY_FILE } from './build.js';

/** What a volume in memory holds. `keys` may be a keychain. Writes change `bytes`. */
export function unlock({ bytes }, keys = [KEY_FILE]) {
  const member = new MemoryDisk(bytes);
  const keychain = Array.isArray(keys) ? keychainOf(...keys) : keys;
  const { volumes, warnings } = findVolumes([member], { keys: keychain });
  const volume = volumes.find(({ name }) => name === 'disk-unlocked');
  return {
    ...volume,
    problem: volume?.problem && worded(volume.problem),
    warnings,
    member,
    keychain,
  };
}
