import { uuidText } from '../../guid.js';
import type { HostFile } from '../../host/host-file.js';
import type { Resizable } from '../contract/changeable.js';
import type { Checkable } from '../contract/checkable.js';
import type { Creatable } from '../contract/creatable.js';
import type { Description } from '../contract/description.js';
import type { Readable } from '../contract/format.js';
import { Batmap } from './batmap.js';
import { check } from './check.js';
import { create, type SizeDetails } from './create.js';
import { diskSize } from './disk-size.js';
import { isEncrypted, refuseIfEncrypted } from './encryption.js';
import { FixedLayer } from './fixed.js';
import {
  closesFixedDisk,
  lastFooter,
  DISK_TYPE,
  endsInZeros,
  FEATURE,
  hasFooter,
} from './footer.js';
import { Footers } from './footers.js';
import { readHeader } from './header.js';
import { parentLink } from './locators.js';
import { repair } from './repair.js';
import { vetResize } from './resize.js';
import { SparseLayer } from './sparse-layer.js';

function describe(file: HostFile): Description {
  const footers = new Footers(file);
  const { fields, isFixed, isHidden, end } = footers;
  const { creator, currentSize, cylinders, heads, sectorsPerTrack } = fields;
  const header = isFixed ? undefined : readHeader(file, fields);
  const batmap = header && Batmap.find(file, footers, header);
  const isChild = fields.diskType === DISK_TYPE.differencing;
  const uuid = uuidText(fields.uniqueId);
  const sizeDetails: SizeDetails = {
    creator,
    'current-size': currentSize,
    geometry: { cylinders, heads, 'sectors-per-track': sectorsPerTrack },
  };
  const readOnlyReason = [
    fields.savedState !== 0 &&
      'its VM is in a saved state, which a write would ruin. Resume the VM and shut it down.',
    (end === 'bad checksum' || header?.intact === false) &&
      `the checksum of its ${header ? 'header' : 'footer'} is wrong. Run "imgmount check --repair all" on it.`,
    batmap?.isKnown === false &&
      'its block map is from a newer Xen, and imgmount cannot update it.',
  ].find((reason) => reason !== false);
  return {
    variant: isFixed ? 'fixed' : isChild ? 'differencing' : 'dynamic',
    size: diskSize(file, footers, header),
    clusterBytes: header?.fields.blockSize,
    id: uuid,
    uuid,
    parent:
      header && isChild ? { ...parentLink(file, fields, header), unseenByQemu: true } : undefined,
    readOnlyReason,
    isBase: isHidden,
    details: {
      ...sizeDetails,
      'saved-state': fields.savedState !== 0,
      temporary: (fields.features & FEATURE.temporary) !== 0,
      hidden: isHidden,
      encrypted: isEncrypted(file, batmap),
    },
  };
}

export const vhd: Readable & Checkable & Creatable & Resizable = {
  name: 'vhd',
  aliases: ['vpc'],
  extensions: ['.vhd', '.avhd'],
  refusesSparseFiles: true,
  probe: hasFooter,
  isProvenBy: (sample) => closesFixedDisk(lastFooter(sample)),
  mayHideSignature: endsInZeros,
  describe,

  open(file, context) {
    const footers = new Footers(file);
    if (footers.isFixed) refuseIfEncrypted(file, undefined);
    return footers.isFixed
      ? new FixedLayer(file, footers)
      : new SparseLayer(file, footers, context);
  },

  check,
  repair,
  create,
  vetResize,
};
