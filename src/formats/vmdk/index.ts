import type { Resizable } from '../contract/changeable.js';
import type { Checkable } from '../contract/checkable.js';
import type { Creatable } from '../contract/creatable.js';
import type { Readable } from '../contract/format.js';
import { check } from './check.js';
import { create, createCompressed } from './create.js';
import { describe, partKind, probe } from './disk-file.js';
import { vetResize } from './growth-plan.js';
import { VmdkLayer } from './layer.js';
import { rebuild, snapshotParts } from './lost-descriptor.js';
import { repair } from './repair.js';

export const vmdk: Readable & Checkable & Creatable & Resizable = {
  name: 'vmdk',
  extensions: ['.vmdk'],
  probe,
  partKind,
  rebuild,
  snapshotParts,
  describe,
  open: (file, context) => new VmdkLayer(file, context),
  vetResize,
  check,
  repair,
  create,
  createCompressed,
};
