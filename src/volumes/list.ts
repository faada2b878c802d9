import { apple } from './apple/index.js';
import { bitLocker } from './bitlocker/index.js';
import { bsd } from './bsd/index.js';
import { gpt } from './gpt/index.js';
import { ldm } from './ldm/index.js';
import { luks } from './luks/index.js';
import { lvm } from './lvm/index.js';
import { mbr } from './mbr/index.js';
import { mdBefore } from './md/index.js';
import { misleading } from './signatures/guard.js';
import { unopened } from './signatures/unopened.js';
import type { VolumeKind } from './volume.js';

const TABLES = [gpt, mbr, bsd, apple];

/** Every kind of volume, in the order in which they are asked. */
export const VOLUME_KINDS: readonly VolumeKind[] = [
  mdBefore(TABLES),
  ...TABLES,
  ldm,
  misleading,
  luks,
  bitLocker,
  lvm,
  unopened,
];
