import { SECTOR } from '../../units.js';
import type { Resizable } from '../contract/changeable.js';
import type { Checkable } from '../contract/checkable.js';
import type { Creatable } from '../contract/creatable.js';
import type { Readable } from '../contract/format.js';
import { check, repair } from './check.js';
import { create } from './create.js';
import { isChildKind, PRE_HEADER, readHeader, SIGNATURE, uuidIn, type Header } from './header.js';
import { VdiLayer } from './layer.js';
import { parentLink } from './parent.js';
import { vetResize } from './resize.js';

function whyReadOnly(header: Header): string | undefined {
  const { majorVersion, dataOffset, blockExtraBytes } = header;
  // If it has lost its link, a write would put zeros over the parent's data for good.
  if (isChildKind(header) && !parentLink(header)) {
    return `it may be a snapshot whose link to its parent is lost.`;
  }
  if (majorVersion === 0) return `it has the old VDI version 0.2.`;
  if (dataOffset % SECTOR === 0 && blockExtraBytes % SECTOR === 0) return undefined;
  return `its blocks are not aligned to sectors, which a power cut could then tear.`;
}

export const vdi: Readable & Checkable & Creatable & Resizable = {
  name: 'vdi',
  extensions: ['.vdi'],
  probe: ({ head }) =>
    head.length >= PRE_HEADER.bytes && PRE_HEADER.decode(head).signature === SIGNATURE,

  describe(file) {
    const header = readHeader(file);
    return {
      variant: header.kind,
      size: header.diskBytes,
      clusterBytes: header.blockBytes,
      id: uuidIn(header.uuidModify),
      uuid: uuidIn(header.uuidCreate),
      parent: parentLink(header),
      readOnlyReason: whyReadOnly(header),
      details: {
        version: `${header.majorVersion}.${header.minorVersion}`,
        'allocated-blocks': header.blocksAllocated,
        'block-extra-size': header.blockExtraBytes || undefined,
        comment: header.comment.toString().split('\0')[0] || undefined,
      },
    };
  },

  open: (file, context) => new VdiLayer(file, context),
  vetResize,
  check,
  repair,
  create,
};
