import { fileError } from '../../errors.js';
import type { Resizable } from '../contract/changeable.js';
import type { Checkable } from '../contract/checkable.js';
import type { Creatable } from '../contract/creatable.js';
import type { Readable } from '../contract/format.js';
import { qemuParentLink } from '../shared/qemu-names.js';
import { check, repair } from './check.js';
import { create, vetSize } from './create.js';
import { FEATURE, MAGIC, readHeader } from './header.js';
import { QedLayer } from './layer.js';

export const qed: Readable & Checkable & Creatable & Resizable = {
  name: 'qed',
  extensions: ['.qed'],
  probe: ({ head }) => head.toString('latin1', 0, MAGIC.length + 1) === `${MAGIC}\0`,

  describe(file) {
    const { fields, clusterBytes, backingName, needsCheck } = readHeader(file);
    const format = fields.features & FEATURE.backingIsRaw ? 'raw' : undefined;
    return {
      variant: 'sparse',
      size: fields.imageSize,
      clusterBytes,
      dirty: needsCheck,
      parent: backingName === undefined ? undefined : qemuParentLink(backingName, format),
      details: { 'table-size': fields.tableSize },
    };
  },

  open: (file, context) => new QedLayer(file, context),

  vetResize(file, _context, size) {
    const header = readHeader(file);
    if (size < header.fields.imageSize) {
      throw fileError('unsupported', file, 'a QED image cannot shrink. Convert it to qcow2 first.');
    }
    vetSize(file.path, header, size);
  },

  check,
  repair,
  create,
};
