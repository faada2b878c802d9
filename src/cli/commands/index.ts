import type { Command } from '../options.js';
import { amend } from './amend.js';
import { check } from './check.js';
import { chroot } from './chroot.js';
import { commit } from './commit.js';
import { completionOf } from './completion.js';
import { convert } from './convert.js';
import { create } from './create.js';
import { exec } from './exec.js';
import { files } from './files.js';
import { fsck } from './fsck.js';
import { info } from './info.js';
import { list } from './list.js';
import { map } from './map.js';
import { mount } from './mount.js';
import { resize } from './resize.js';
import { snapshot } from './snapshot.js';
import { unmount } from './unmount.js';

export { mount };

/** In the order of the help. The first is the default. */
export const COMMANDS: readonly Command[] = [
  mount,
  files,
  fsck,
  chroot,
  unmount,
  list,
  exec,
  info,
  map,
  check,
  create,
  convert,
  resize,
  amend,
  snapshot,
  commit,
  completionOf(() => COMMANDS),
];
