import type { SectorCipher } from '../../crypto/sector-cipher.js';
import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import type { CheckContext } from '../contract/checkable.js';
import { readBitmaps } from './bitmaps.js';
import { visitL2Table } from './entries.js';
import { planHeaderRewrite, type HeaderContent } from './header-rewrite.js';
import { EXTENSION, HEADER, readHeader, VERSION_2_BYTES } from './header.js';
import { freeLeaks, resurvey } from './reconcile.js';
import { readSnapshots } from './snapshot-table.js';
import type { Subject } from './subject.js';
import { Volume, withVolume } from './volume.js';

const VERSION_3_EXTENSIONS: readonly number[] = [EXTENSION.featureNames, EXTENSION.bitmaps];
const LARGEST_VERSION_2_VM_STATE = 2 ** 32 - 1;

export function vetDowngrade({ file, header }: Subject, finalSize: number): void {
  const { snapshots } = readSnapshots(file, header);
  const resized = snapshots.find(({ info }) => info.size !== finalSize);
  const large = snapshots.find(({ info }) => info.vmStateBytes > LARGEST_VERSION_2_VM_STATE);
  const obstacle = [
    header.hasDataFile && 'a data file',
    header.extendedL2 && 'extended L2 entries',
    header.compression !== 'zlib' && `${header.compression} compression`,
    readBitmaps(file, header).bitmaps.length > 0 && 'persistent bitmaps',
    resized && `a snapshot ("${resized.info.name}") whose size differs from the disk's`,
    large && `a snapshot ("${large.info.name}") with 4 GiB or more of VM state`,
  ].find(Boolean);
  if (!obstacle) return;
  throw fileError(
    'unsupported',
    file,
    `version 2 cannot have ${obstacle}. Make a copy with "imgmount convert -o compat=0.10".`,
  );
}

export function downgradedHeader(content: HeaderContent): HeaderContent {
  const fixedPart = Buffer.from(content.fixedPart.subarray(0, VERSION_2_BYTES));
  return {
    fixedPart: HEADER.patch(fixedPart, { version: 2 }),
    extensions: content.extensions.filter(({ type }) => !VERSION_3_EXTENSIONS.includes(type)),
    backingName: content.backingName,
  };
}

/** Version 2 has no zero flag: such a cluster becomes absent, or real zeros that hide a parent. */
function expandZeroClusters(volume: Volume): void {
  const { file, guestFile, header, subject } = volume;
  const { clusterBytes } = header;
  const { space } = volume.writer();
  for (const [tableOffset, { references }] of resurvey(subject).references.l2Tables) {
    const clusters: number[] = [];
    if (header.backingName) {
      visitL2Table(file, header, tableOffset, ({ zeros }) => {
        if (zeros !== 0) clusters.push(space.takeZeroed());
        return false;
      });
    }
    if (header.luksArea) {
      for (const cluster of clusters) guestFile.zero(cluster, clusterBytes, 'keep');
      file.sync();
    }
    // Each is counted once for every L1 table that leads here, before an entry points at it.
    if (references > 1) {
      for (const cluster of clusters)
        space.refcounts.update(cluster / clusterBytes, 1, () => references);
      file.sync();
    }
    clusters.reverse();
    visitL2Table(file, header, tableOffset, (entry) => {
      if (entry.zeros === 0) return false;
      entry.dropCluster();
      entry.zeros = 0;
      const cluster = clusters.pop();
      if (cluster !== undefined) entry.setCluster(cluster);
      entry.copied &&= references === 1;
      return true;
    });
  }
  volume.finish();
  file.sync();
  freeLeaks(resurvey(subject));
}

/** An encrypted image needs its `cipher` only if it has a parent. */
export function downgrade(file: HostFile, context: CheckContext, cipher?: SectorCipher): void {
  withVolume(new Volume(file, context, cipher), expandZeroClusters);
  const header = readHeader(file);
  planHeaderRewrite(file, header, downgradedHeader(header)).run();
}
