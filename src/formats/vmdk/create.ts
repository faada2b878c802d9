import { fileError } from '../../errors.js';
import { formatSize, SECTOR } from '../../units.js';
import type { CompressedWriter, CreateRequest } from '../contract/creatable.js';
import { COWD_TABLE_ENTRIES } from './cowd-header.js';
import { LARGEST_FILE, LARGEST_SPARSE, shapeOf, type Shape } from './geometry.js';
import { HOSTED_HEADER } from './hosted-header.js';
import { LARGEST_DISK, sizeWarnings } from './limits.js';
import { hardwareFrom, newDescriptor, type Hardware, type NewExtent } from './new-descriptor.js';
import { commonFields, createCowd, createHosted, USUAL_GRAINS, type Grains } from './new-extent.js';
import { splitBytesFor, splitName, splitSizes } from './split.js';
import { StreamWriter } from './stream-writer.js';

/** For each subformat, the type of its extents and how they are named. */
const SUBFORMATS = {
  monolithicSparse: { type: 'SPARSE', suffix: undefined, split: false },
  monolithicFlat: { type: 'FLAT', suffix: 'flat', split: false },
  twoGbMaxExtentSparse: { type: 'SPARSE', suffix: 's', split: true },
  twoGbMaxExtentFlat: { type: 'FLAT', suffix: 'f', split: true },
  streamOptimized: { type: 'SPARSE', suffix: undefined, split: false },
  vmfs: { type: 'VMFS', suffix: 'flat', split: false },
  vmfsSparse: { type: 'VMFSSPARSE', suffix: 'delta', split: false },
} as const;
type Subformat = keyof typeof SUBFORMATS;

/** The newest for which open-vmdk has a template. */
const NEWEST_HARDWARE = 21;

interface Plan {
  readonly subformat: Subformat;
  readonly extents: readonly NewExtent[];
  readonly descriptor: Buffer;
  readonly grains: Grains;
}

function chosenSubformat({ options }: CreateRequest): Subformat | undefined {
  return options.choice('subformat', Object.keys(SUBFORMATS) as Subformat[]);
}

function planFor(request: CreateRequest, subformat: Subformat): Plan {
  const { name, size, parent, options } = request;
  const { type, split } = SUBFORMATS[subformat];
  const hardware = hardwareFrom(request);
  const { sectorBytes } = hardware;
  const zeroedGrains = options.flag('zeroed_grain') ?? false;
  options.done();
  const isFlat = type === 'FLAT' || type === 'VMFS';
  if (zeroedGrains && type !== 'SPARSE')
    throw options.invalid('zeroed_grain', `a ${subformat} disk has no such entries`);
  const isOneSparseFile = !isFlat && !split && subformat !== 'streamOptimized';
  const problem = [
    (size === 0 || size % sectorBytes !== 0) &&
      `its size must be a positive multiple of ${sectorBytes} bytes, which ${size} is not. Use ` +
        (size > 0 && size % SECTOR === 0 ? '-o logical_sector_size=512.' : 'raw.'),
    size > LARGEST_DISK && `a VMDK holds at most ${formatSize(LARGEST_DISK)}. Use qcow2.`,
    isOneSparseFile &&
      size > LARGEST_SPARSE &&
      `a ${subformat} disk holds less than ${formatSize(LARGEST_FILE)}. ` +
        'Use -o subformat=twoGbMaxExtentSparse.',
    parent && isFlat && `a ${subformat} disk has no parent. Use a sparse subformat.`,
    parent &&
      (parent.format !== 'vmdk' || parent.description.id === undefined) &&
      "a VMDK's parent must be a VMDK file with a CID. Use qcow2.",
  ].find(Boolean);
  if (problem) throw fileError('invalid-argument', name, problem);
  const extents = extentsFor(request, subformat);
  const descriptor = newDescriptor(request, subformat, extents, hardware);
  const plan = { subformat, extents, descriptor, grains: { ...USUAL_GRAINS, zeroedGrains } };
  for (const warning of warningsFor(request, plan, hardware)) request.notice(`${name}: ${warning}`);
  return plan;
}

function warningsFor({ size, parent }: CreateRequest, plan: Plan, hardware: Hardware): string[] {
  const { subformat, extents, grains } = plan;
  const shapes: Partial<Record<Subformat, Shape>> = {
    monolithicSparse: shapeOf(size, grains.grainBytes, grains.tableEntries),
    vmfsSparse: shapeOf(size, SECTOR, COWD_TABLE_ENTRIES),
  };
  return [
    ...sizeWarnings({
      size,
      shape: shapes[subformat],
      addedSizes: SUBFORMATS[subformat].split ? extents.map((extent) => extent.size) : [],
      extentCount: extents.length,
      differsFromParent: parent !== undefined && parent.description.size !== size,
    }),
    grains.zeroedGrains &&
      subformat !== 'streamOptimized' &&
      'VirtualBox cannot open a disk that is made with zeroed_grain=on.',
    Number(hardware.version) > NEWEST_HARDWARE &&
      `hwversion=${hardware.version} is newer than ${NEWEST_HARDWARE}, the last that imgmount ` +
        'knows. Make sure that your VMware has it.',
    hardware.sectorBytes !== SECTOR &&
      `it states sectors of ${hardware.sectorBytes} bytes, which VirtualBox and QEMU ignore.`,
  ].filter((warning) => typeof warning === 'string');
}

function extentsFor({ name, size }: CreateRequest, subformat: Subformat): NewExtent[] {
  const { type, suffix, split } = SUBFORMATS[subformat];
  const prefix = `${name.replace(/\.vmdk$/i, '')}-${suffix}`;
  if (!split) return [{ size, type, name: suffix ? `${prefix}.vmdk` : name }];
  return splitSizes(0, size, splitBytesFor(size)).map((extentSize, index) => ({
    size: extentSize,
    type,
    name: splitName(prefix, index + 1),
  }));
}

export function create(request: CreateRequest): void {
  const usual = request.size > LARGEST_SPARSE ? 'twoGbMaxExtentSparse' : 'monolithicSparse';
  const plan = planFor(request, chosenSubformat(request) ?? usual);
  if (plan.subformat === 'streamOptimized') return startStream(request, plan).finish();
  if (plan.subformat === 'monolithicSparse')
    return createHosted(request.file, request.size, plan.grains, plan.descriptor);
  request.file.writeBytes(0, plan.descriptor);
  for (const { name, size, type } of plan.extents) {
    const file = request.createPart(name);
    if (type === 'SPARSE') createHosted(file, size, plan.grains);
    else if (type === 'VMFSSPARSE') createCowd(file, size);
    else file.truncate(size);
  }
}

export function createCompressed(
  request: CreateRequest,
  compress: boolean,
): CompressedWriter | undefined {
  const subformat = chosenSubformat(request) ?? (compress ? 'streamOptimized' : undefined);
  if (subformat === 'streamOptimized') return startStream(request, planFor(request, subformat));
  if (compress) throw request.options.invalid('subformat', 'only streamOptimized is compressed');
  return undefined;
}

function startStream({ file, size }: CreateRequest, plan: Plan): StreamWriter {
  const shape = shapeOf(size, plan.grains.grainBytes, plan.grains.tableEntries);
  file.writeBytes(HOSTED_HEADER.bytes, plan.descriptor);
  return new StreamWriter(file, shape, commonFields(shape, plan.descriptor));
}
