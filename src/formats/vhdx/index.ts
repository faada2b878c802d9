import type { HostFile } from '../../host/host-file.js';
import type { Resizable } from '../contract/changeable.js';
import type { Checkable } from '../contract/checkable.js';
import type { Creatable } from '../contract/creatable.js';
import type { Description } from '../contract/description.js';
import type { Readable } from '../contract/format.js';
import { check } from './check.js';
import { create } from './create.js';
import { NO_GUID } from './fields.js';
import { FILE_SIGNATURE, readCreator } from './header.js';
import { VhdxLayer } from './layer.js';
import { parentLinkOf, readLocator } from './locator.js';
import { repair } from './repair.js';
import { vetResize } from './resize.js';
import { readStructure } from './structure.js';

function describe(file: HostFile): Description {
  const { headers, metadata } = readStructure(file);
  const { kind, size, blockBytes, sectorBytes, physicalSectorBytes, diskId } = metadata.parameters;
  return {
    variant: kind,
    size,
    clusterBytes: blockBytes,
    sectorBytes,
    id: headers.fields.dataWriteGuid,
    parent: kind === 'differencing' ? parentLinkOf(file, readLocator(file, metadata)) : undefined,
    dirty: headers.fields.logGuid !== NO_GUID,
    readOnlyReason:
      headers.log.length === 0 ? 'it has no log, through which a VHDX must be changed.' : undefined,
    details: {
      creator: readCreator(file),
      'virtual-disk-id': diskId,
      'physical-sector-size': physicalSectorBytes,
      'log-size': headers.log.length,
    },
  };
}

export const vhdx: Readable & Checkable & Creatable & Resizable = {
  name: 'vhdx',
  extensions: ['.vhdx', '.avhdx'],
  refusesSparseFiles: true,
  probe: ({ head }) => head.toString('latin1', 0, FILE_SIGNATURE.length) === FILE_SIGNATURE,
  describe,
  open: (file, context) => new VhdxLayer(file, context),
  vetResize: (file, _context, size) => vetResize(file, size),
  check,
  repair,
  create,
};
