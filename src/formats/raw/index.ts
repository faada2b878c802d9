import { FlatDriver } from '../../disk/flat-driver.js';
import { fileError } from '../../errors.js';
import type { Resizable } from '../contract/changeable.js';
import type { Checkable } from '../contract/checkable.js';
import type { Creatable } from '../contract/creatable.js';
import type { Readable } from '../contract/format.js';
import type { Layer, Resizing } from '../contract/layer.js';

class RawLayer extends FlatDriver implements Layer {
  prepareResize(size: number): Resizing {
    // A file's length is its header: growing it adds zeros in one step.
    if (size > this.size) this.file.truncate(size);
    this.size = size;
    return { commit: () => this.file.truncate(size) };
  }
}

export const raw: Readable & Checkable & Creatable & Resizable = {
  name: 'raw',
  extensions: [],
  probe: () => false,
  describe: (file) => ({ variant: file.regular ? 'file' : 'block device', size: file.size }),
  open: (file) => new RawLayer(file, file.size),
  check: () => undefined, // It has no structure that could be damaged.

  create({ file, name, size, options, parent }) {
    options.done();
    if (parent) throw fileError('unsupported', name, 'a raw image has no parent. Use qcow2.');
    file.truncate(size);
  },

  vetResize(file) {
    if (file.regular) return;
    throw fileError('unsupported', file, 'it is a block device. Resize it with its own tools.');
  },
};
