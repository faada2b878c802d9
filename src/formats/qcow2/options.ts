import { isPowerOfTwo } from '../../units.js';
import type { FormatOptions } from '../contract/format-options.js';
import { LARGEST_REFCOUNT_ORDER, VERSION_2_REFCOUNT_ORDER } from './header.js';

/** The `-o` options that `create` and `amend` share. */
export interface Settings {
  readonly version: number;
  readonly refcountOrder: number;
  readonly lazyRefcounts: boolean;
}

export function needsVersion3(options: FormatOptions, key: string): Error {
  return options.invalid(key, 'it needs version 3, which is compat=1.1');
}

export function readSettings(options: FormatOptions, current: Settings): Settings {
  const compat = options.choice('compat', ['0.10', '1.1', 'v2', 'v3']);
  const version = compat === undefined ? current.version : ['0.10', 'v2'].includes(compat) ? 2 : 3;
  const bits = options.size('refcount_bits') ?? 2 ** current.refcountOrder;
  if (!isPowerOfTwo(bits) || bits > 2 ** LARGEST_REFCOUNT_ORDER) {
    throw options.invalid('refcount_bits', 'use 1, 2, 4, 8, 16, 32 or 64');
  }
  const refcountOrder = Math.log2(bits);
  if (version === 2 && refcountOrder !== VERSION_2_REFCOUNT_ORDER) {
    throw options.invalid('refcount_bits', 'version 2 (compat=0.10) needs refcount_bits=16');
  }
  const lazyRefcounts = options.flag('lazy_refcounts') ?? (version > 2 && current.lazyRefcounts);
  if (version === 2 && lazyRefcounts) throw needsVersion3(options, 'lazy_refcounts');
  return { version, refcountOrder, lazyRefcounts };
}
