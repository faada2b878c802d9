import { corrupt, fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import { SECTOR } from '../../units.js';
import type { Remains } from '../contract/format.js';
import { COWD } from './cowd-header.js';
import { signedType, standsAlone } from './disk-file.js';
import { HOSTED } from './hosted-header.js';
import { isQuotable } from './descriptor-edit.js';
import { extentLine, type NewExtent } from './new-descriptor.js';
import { readSeSparseHeader } from './sesparse-header.js';
import { splitName } from './split.js';

const SPLIT_NAME = /^(.*)-([sf])(\d{3,5})\.vmdk$/s;
/** As VMware names snapshots and linked clones. */
const CHILD_NAME = /-(\d{6}|cl\d+)(-s\d+)?\.vmdk$/i;
const PART_ENDING = /(-\d{6})?(-(flat|delta|sesparse|[sf]\d{3,}))?\.vmdk$/i;
const SNAPSHOT_PART = /^-\d{6}-(delta|sesparse|s0*1)\.vmdk$/i;

/** The descriptor of the disk that an extent belongs to. It has no CID, as that is lost with it. */
export function rebuild(part: HostFile, name: string, remains: Remains): Buffer | undefined {
  const [, stem, letter] = SPLIT_NAME.exec(name) ?? [];
  const type = letter === 'f' ? 'FLAT' : typeOf(part);
  if (!type || !isQuotable(name) || standsAlone(part)) return undefined;
  const hasParent =
    type !== 'FLAT' && (type !== 'SPARSE' || CHILD_NAME.test(name) || remains.isGivenParent);
  // Without a listing of its folder, nothing tells how many extents there are.
  if (stem !== undefined && !remains.names.includes(name)) return undefined;
  // Under another name, it might be any extent of a split disk.
  if (stem === undefined && type === 'SPARSE' && !remains.isGivenParent) return undefined;
  const names = stem === undefined ? [name] : namesOfSplit(part, `${stem}-${letter}`, remains);
  const extents = names.map((one) => remains.look(one, (file) => extentIn(file, one, type)));
  if (type === 'FLAT') refuseIfUneven(part, extents);
  const lines = [
    '# Disk DescriptorFile',
    'encoding="UTF-8"',
    `createType="${CREATE_TYPES[type]}"`,
    ...(hasParent ? ['parentFileNameHint="(unknown)"'] : []),
    ...extents.map(extentLine),
  ];
  return Buffer.from(`${lines.join('\n')}\n`);
}

export function snapshotParts(name: string, names: readonly string[]): string[] {
  const stem = name.replace(PART_ENDING, '');
  return stem === name
    ? []
    : names.filter(
        (other) => other.startsWith(stem) && SNAPSHOT_PART.test(other.slice(stem.length)),
      );
}

const CREATE_TYPES = {
  FLAT: 'twoGbMaxExtentFlat',
  SPARSE: 'twoGbMaxExtentSparse',
  VMFSSPARSE: 'vmfsSparse',
  SESPARSE: 'seSparse',
};
type ExtentType = keyof typeof CREATE_TYPES;

const typeOf = (file: HostFile): ExtentType | undefined =>
  signedType(file.readBytes(0, Math.min(file.size, SECTOR)));

function namesOfSplit(part: HostFile, prefix: string, { names }: Remains): string[] {
  const present = new Set(names);
  const last = names.reduce(
    (most, name) =>
      name.startsWith(prefix) && /^\d{3,5}\.vmdk$/.test(name.slice(prefix.length))
        ? Math.max(most, parseInt(name.slice(prefix.length), 10))
        : most,
    0,
  );
  const wanted = Array.from({ length: Math.max(last, 1) }, (_, index) =>
    splitName(prefix, index + 1),
  );
  const missing = wanted.find((name) => !present.has(name));
  if (missing === undefined) return wanted;
  throw fileError(
    'not-found',
    part,
    `it is one extent of a split VMDK whose descriptor is lost, and the extent ${missing} is missing too.`,
    "Copy both from the VM's directory.",
  );
}

/** A flat extent has no header, and one that was cut short would move all that follows it. */
function refuseIfUneven(part: HostFile, extents: readonly NewExtent[]): void {
  const largest = extents.reduce((most, { size }) => Math.max(most, size), 0);
  const short = extents.slice(0, -1).find(({ size }) => size < largest);
  if (short)
    throw fileError(
      'truncated',
      part,
      `its descriptor is lost, and the extent ${short.name} has ${short.size} bytes where another has ${largest}, so it may be incomplete.`,
      'Copy it again, or join the extents with cat if their sizes are right.',
    );
}

function extentIn(file: HostFile, name: string, type: ExtentType): NewExtent {
  if (type === 'FLAT') {
    if (file.size === 0 || file.size % SECTOR !== 0)
      throw corrupt(file, 'it is a flat extent that does not end with a whole sector');
    return { name, type, size: file.size };
  }
  const header =
    type === 'SESPARSE' ? readSeSparseHeader(file) : (type === 'SPARSE' ? HOSTED : COWD).read(file);
  return { name, type, size: header.capacity };
}
