import type { HostFile } from '../../host/host-file.js';
import type { Amendable, Resizable } from '../contract/changeable.js';
import type { Checkable } from '../contract/checkable.js';
import type { Creatable } from '../contract/creatable.js';
import type { Description, Json, ParentLink } from '../contract/description.js';
import type { Readable } from '../contract/format.js';
import { qemuParentLink, storedText } from '../shared/qemu-names.js';
import { planAmend } from './amend.js';
import { readBitmaps } from './bitmaps.js';
import { check, repair } from './check.js';
import { createCompressed } from './compressed-writer.js';
import { create } from './create.js';
import { COMPATIBLE, EXTENSION, extensionOf, MAGIC, readHeader, type Header } from './header.js';
import { Qcow2Layer } from './layer.js';
import { vetResize } from './sizes.js';
import { readSnapshots } from './snapshot-table.js';
import { dataFileNameOf, readDataFileName, subjectOf } from './subject.js';

function parentOf(header: Header): ParentLink | undefined {
  const name = storedText(header.backingName);
  if (name === undefined) return undefined;
  const format = storedText(extensionOf(header, EXTENSION.backingFormat));
  return { ...qemuParentLink(name, format), stamp: extensionOf(header, EXTENSION.stamp) };
}

function detailsOf(file: HostFile, header: Header): Record<string, Json> {
  const { version, refcountOrder, compatibleFeatures } = header.fields;
  const common = {
    compat: version === 2 ? '0.10' : '1.1',
    'compression-type': header.compression,
    'refcount-bits': 2 ** refcountOrder,
    ...(header.luksArea && { encrypt: { format: 'luks' } }),
  };
  if (version === 2) return common;
  const dataFile = dataFileNameOf(header);
  const bitmaps = readBitmaps(file, header).bitmaps.map(({ name, granularity, inUse, auto }) => ({
    name,
    granularity,
    flags: [...(inUse ? ['in-use'] : []), ...(auto ? ['auto'] : [])],
  }));
  return {
    ...common,
    'lazy-refcounts': (compatibleFeatures & COMPATIBLE.lazyRefcounts) !== 0n,
    corrupt: header.markedCorrupt,
    'extended-l2': header.extendedL2,
    ...(header.hasDataFile && { 'data-file': dataFile, 'data-file-raw': header.rawDataFile }),
    ...(bitmaps.length > 0 && { bitmaps }),
  };
}

function describe(file: HostFile): Description {
  const header = readHeader(file);
  const { snapshots, damage } = readSnapshots(file, header);
  const dataFileName = dataFileNameOf(header);
  const dataFile = dataFileName === undefined ? undefined : readDataFileName(dataFileName);
  const trouble = header.markedCorrupt
    ? 'it is marked as corrupt'
    : damage && 'its snapshot table cannot be read';
  return {
    variant: `version ${header.fields.version}`,
    size: header.fields.size,
    clusterBytes: header.clusterBytes,
    codec: header.compression === 'zstd' ? 'zstd' : 'deflate',
    parent: parentOf(header),
    parts: dataFile?.kind === 'file' ? [dataFile.path] : undefined,
    readOnlyReason: trouble && `${trouble}. Run "imgmount check --repair all" on it.`,
    encrypted: header.luksArea && true,
    dirty: header.dirty,
    snapshots: snapshots.map(({ info }) => info),
    details: detailsOf(file, header),
  };
}

export const qcow2: Readable & Checkable & Creatable & Resizable & Amendable = {
  name: 'qcow2',
  extensions: ['.qcow2'],
  probe: ({ head }) => head.toString('latin1', 0, MAGIC.length) === MAGIC,
  describe,
  open: (file, context) => new Qcow2Layer(file, context),
  check,
  repair,
  create,
  createCompressed,
  vetResize(file, context, size) {
    const subject = subjectOf(file, context);
    vetResize(subject, size, subject.header.fields.version);
  },
  planAmend,
};
