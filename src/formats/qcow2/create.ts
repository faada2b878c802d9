import { basename } from 'node:path';
import { TableCache } from '../../disk/table-cache.js';
import type { HostFile } from '../../host/host-file.js';
import { formatSize, isPowerOfTwo, KiB, MiB } from '../../units.js';
import type { CreateRequest } from '../contract/creatable.js';
import { spellPath } from '../shared/qemu-names.js';
import { Census, MARK } from './census.js';
import { planHeaderRewrite, withParent } from './header-rewrite.js';
import {
  AUTOCLEAR,
  CLUSTER_BYTES,
  COMPATIBLE,
  COMPRESSIONS,
  EXTENSION,
  geometryOf,
  HEADER,
  INCOMPATIBLE,
  l1EntriesFor,
  MAGIC,
  POINTER_BYTES,
  VERSION_2_BYTES,
  VERSION_2_REFCOUNT_ORDER,
  type Geometry,
  type Header,
} from './header.js';
import { needsVersion3, readSettings, type Settings } from './options.js';
import { NewRefcounts } from './rebuild.js';
import { RefcountLayout } from './refcounts.js';
import { preallocate } from './resize.js';
import { vetSize } from './sizes.js';
import { Volume, withVolume } from './volume.js';

const PREALLOCATIONS = ['off', 'metadata', 'falloc', 'full'] as const;
const DEFAULTS = { version: 3, refcountOrder: VERSION_2_REFCOUNT_ORDER, lazyRefcounts: false };

export interface Blueprint extends Settings, Geometry {
  readonly compression: Header['compression'];
  readonly preallocation: (typeof PREALLOCATIONS)[number];
  readonly dataFileName: string | undefined;
  readonly rawDataFile: boolean;
}

export function readBlueprint(request: CreateRequest): Blueprint {
  const { options, parent, file, name, size } = request;
  const settings = readSettings(options, DEFAULTS);
  const clusterBytes = options.size('cluster_size') ?? 64 * KiB;
  const extendedL2 = options.flag('extended_l2') ?? false;
  const compression = options.choice('compression_type', COMPRESSIONS) ?? 'zlib';
  const preallocation = options.choice('preallocation', PREALLOCATIONS) ?? 'off';
  const dataFileName = options.text('data_file');
  const rawDataFile = options.flag('data_file_raw') ?? false;
  options.done();
  const demand = (holds: boolean, key: string, rule: string): void => {
    if (!holds) throw options.invalid(key, rule);
  };
  const { least, leastExtended, most } = CLUSTER_BYTES;
  demand(
    isPowerOfTwo(clusterBytes) && clusterBytes >= least && clusterBytes <= most,
    'cluster_size',
    'use a power of two from 512 to 2M',
  );
  demand(
    !extendedL2 || clusterBytes >= leastExtended,
    'extended_l2',
    'it needs a cluster_size of at least 16K',
  );
  demand(!rawDataFile || dataFileName !== undefined, 'data_file_raw', 'give data_file too');
  demand(!rawDataFile || !parent, 'data_file_raw', 'a raw data file cannot have a parent');
  demand(
    preallocation === 'off' || !parent || extendedL2,
    'preallocation',
    'over a parent it needs extended_l2=on',
  );
  if (dataFileName !== undefined) {
    const isBeside = /^[^.]/.test(dataFileName) && basename(dataFileName) === dataFileName;
    demand(
      isBeside && dataFileName !== name,
      'data_file',
      'give the name of a new file beside the image, with no directory and no leading dot',
    );
  }
  const version3Options = {
    extended_l2: extendedL2,
    compression_type: compression !== 'zlib',
    data_file: dataFileName !== undefined,
  };
  for (const [key, isUsed] of Object.entries(version3Options)) {
    if (isUsed && settings.version === 2) throw needsVersion3(options, key);
  }
  const geometry = geometryOf(clusterBytes, extendedL2);
  vetSize(file, geometry, size);
  const countedBytes =
    new RefcountLayout(clusterBytes, settings.refcountOrder).mostClusters * clusterBytes;
  if (dataFileName !== undefined) {
    request.notice(
      `${file.path}: QEMU looks for the data file ${dataFileName} in its working directory, not ` +
        'beside the image. Start it in this directory, or give it the data-file option.',
    );
  } else if (size >= countedBytes) {
    const limit = `the refcounts can cover a file of only ${formatSize(countedBytes)}`;
    const wayOut = 'a larger cluster_size or fewer refcount_bits';
    demand(preallocation === 'off', 'preallocation', `${limit}; use ${wayOut}`);
    request.notice(`${file.path}: ${limit}, so the disk can never be filled. Use ${wayOut}.`);
  }
  return { ...settings, ...geometry, compression, preallocation, dataFileName, rawDataFile };
}

/** Lays out the header, the L1 table and the refcounts. Returns the function that opens them. */
export function writeEmptyImage(request: CreateRequest, blueprint: Blueprint): () => Volume {
  const { file, size, parent } = request;
  const { clusterBytes, version, refcountOrder, compression, dataFileName } = blueprint;
  const l1Size = l1EntriesFor(blueprint, size);
  const census = new Census();
  const clusters = 1 + Math.ceil((l1Size * POINTER_BYTES) / clusterBytes);
  for (let cluster = 0; cluster < clusters; cluster++) census.add(cluster, 1, MARK.metadata);
  const layout = new RefcountLayout(clusterBytes, refcountOrder);
  const headerLength = version === 2 ? VERSION_2_BYTES : HEADER.bytes;
  const fixedPart = HEADER.encode({
    magic: MAGIC,
    version,
    clusterBits: Math.log2(clusterBytes),
    size,
    l1Size,
    l1TableOffset: l1Size > 0 ? clusterBytes : 0,
    ...new NewRefcounts(file, layout, census, clusters).write(),
    incompatibleFeatures:
      (dataFileName === undefined ? 0n : INCOMPATIBLE.dataFile) |
      (compression === 'zlib' ? 0n : INCOMPATIBLE.compressionType) |
      (blueprint.extendedL2 ? INCOMPATIBLE.extendedL2 : 0n),
    compatibleFeatures: blueprint.lazyRefcounts ? COMPATIBLE.lazyRefcounts : 0n,
    autoclearFeatures: blueprint.rawDataFile ? AUTOCLEAR.rawDataFile : 0n,
    refcountOrder,
    headerLength,
    compressionType: COMPRESSIONS.indexOf(compression),
  }).subarray(0, headerLength);
  const extensions =
    dataFileName === undefined
      ? []
      : [{ type: EXTENSION.dataFile, data: Buffer.from(spellPath(dataFileName)) }];
  const content = withParent({ fixedPart, extensions, backingName: undefined }, parent);
  planHeaderRewrite(file, { usedBytes: 0, clusterBytes }, content).run();
  const dataFile = dataFileName === undefined ? file : request.createPart(dataFileName);
  if (dataFile !== file) dataFile.truncate(size);
  return () => new Volume(file, { tableCache: new TableCache(), openPart: () => dataFile });
}

function writeZeros(file: HostFile, hostOffset: number, length: number): void {
  const zeros = Buffer.alloc(Math.min(length, MiB));
  for (let done = 0; done < length; done += zeros.length) {
    file.write(zeros, 0, Math.min(zeros.length, length - done), hostOffset + done);
  }
}

export function create(request: CreateRequest): void {
  const blueprint = readBlueprint(request);
  const { preallocation, rawDataFile } = blueprint;
  const open = writeEmptyImage(request, blueprint);
  if (preallocation === 'off' && !rawDataFile) return;
  withVolume(open(), (volume) =>
    preallocate(volume, 0, request.size, (hostOffset, length) => {
      if (preallocation === 'falloc') volume.dataFile.zero(hostOffset, length, 'keep');
      if (preallocation === 'full') writeZeros(volume.dataFile, hostOffset, length);
    }),
  );
}
