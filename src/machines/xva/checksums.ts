import { createHash } from 'node:crypto';
import { createRequire } from 'node:module';
import type * as Xxhash from '@node-rs/xxhash';
import { fileError, messageOf } from '../../errors.js';
import type { Place } from '../../sources/source.js';

export interface ChecksumKind {
  /** Of the file that holds it, after the block's name. */
  readonly ending: string;
  readonly hexDigits: number;
  /** Loads what it needs now, as nothing can be loaded while a disk is served. */
  load(folder: Place): (block: Buffer) => string;
}

export const CHECKSUM_KINDS: readonly ChecksumKind[] = [
  {
    ending: '.xxhash',
    hexDigits: 16,
    load(folder) {
      try {
        const { xxh64 } = createRequire(import.meta.url)('@node-rs/xxhash') as typeof Xxhash;
        return (block) => xxh64(block).toString(16).padStart(16, '0');
      } catch (error) {
        throw fileError(
          'unsupported',
          folder,
          `its checksums need @node-rs/xxhash, which cannot be loaded (${messageOf(error)}).`,
          'Install imgmount again, with its optional packages.',
        );
      }
    },
  },
  {
    ending: '.checksum',
    hexDigits: 40,
    load: () => (block) => createHash('sha1').update(block).digest('hex'),
  },
];
