import type { Format } from '../format.js';
import { check } from './check.js';
import { create, createCompressed } from './create.js';
import { describe, partKind, probe } from './disk-file.js';
import { vetResize } from './growth-plan.js';
import { VmdkLayer } from './layer.js';
import { repair } from './repair.js';

export const vmdk: Format = {
  name: 'vmdk',
  extensions: ['.vmdk'],
  probe,
  partKind,
  describe,
  open: (file, context) => new VmdkLayer(file, context),
  vetResize,
  check,
  repair,
  create,
  createCompressed,
};
