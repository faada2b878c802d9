import { fileError } from '../../errors.js';
import { SECTOR } from '../../units.js';
import type { CreateRequest } from '../contract/creatable.js';
import { isQuotable, randomId } from './descriptor-edit.js';
import { NO_PARENT } from './descriptor.js';
import { SECTOR_SIZES } from './disk-file.js';

export interface NewExtent {
  readonly size: number;
  readonly type: string;
  readonly name: string;
}

/** What the disk database of a new image says. */
export interface Hardware {
  readonly adapter: string;
  readonly version: string;
  readonly toolsVersion: string;
  readonly sectorBytes: number;
}

const SECTORS_PER_TRACK = 63;
const HEADS = { ide: 16, scsi: 255 };
const MOST_IDE_CYLINDERS = 16_383;
/** Also what VMware writes where the version of its tools is not known. */
const LARGEST_NUMBER = 2 ** 31 - 1;

export function cylindersFor(size: number, heads: number, sectorsPerTrack: number): number {
  const cylinders = Math.floor(size / (heads * sectorsPerTrack * SECTOR));
  return heads <= HEADS.ide ? Math.min(cylinders, MOST_IDE_CYLINDERS) : cylinders;
}

export function hardwareFrom(request: CreateRequest): Hardware {
  const { options } = request;
  const number = (key: string, least: number): string | undefined => {
    const value = options.text(key);
    if (value === undefined) return undefined;
    if (!/^\d+$/.test(value) || Number(value) < least || Number(value) > LARGEST_NUMBER)
      throw options.invalid(key, `use a number from ${least} to ${LARGEST_NUMBER}`);
    return String(Number(value));
  };
  const adapter = options.choice('adapter_type', ['ide', 'lsilogic', 'buslogic', 'legacyESX']);
  const [version, compat6] = [number('hwversion', 1), options.flag('compat6')];
  if (version !== undefined && compat6) throw options.invalid('compat6', 'hwversion is given too');
  return {
    adapter: adapter ?? 'ide',
    version: version ?? (compat6 ? '6' : '4'),
    toolsVersion: number('toolsversion', 0) ?? String(LARGEST_NUMBER),
    sectorBytes: sectorBytesFrom(request),
  };
}

function sectorBytesFrom({ options, parent, sectorBytes = SECTOR }: CreateRequest): number {
  const inherited = SECTOR_SIZES.includes(sectorBytes) ? sectorBytes : SECTOR;
  const given = options.size('logical_sector_size') ?? inherited;
  if (!SECTOR_SIZES.includes(given))
    throw options.invalid('logical_sector_size', `use ${SECTOR_SIZES.join(' or ')}`);
  if (parent && given !== inherited)
    throw options.invalid('logical_sector_size', `its parent has sectors of ${inherited} bytes`);
  return given;
}

export function extentLine({ size, type, name }: NewExtent): string {
  return `RW ${size / SECTOR} ${type} "${name}"${type === 'FLAT' ? ' 0' : ''}`;
}

export function newDescriptor(
  { name, size, parent }: CreateRequest,
  createType: string,
  extents: readonly NewExtent[],
  { adapter, version, toolsVersion, sectorBytes }: Hardware,
): Buffer {
  const quotable = (text: string): string => {
    if (isQuotable(text)) return text;
    throw fileError(
      'invalid-argument',
      name,
      `a VMDK descriptor cannot hold the name ${text}. Use one without quotes or line ends.`,
    );
  };
  const heads = adapter === 'ide' ? HEADS.ide : HEADS.scsi;
  const lines = [
    '# Disk DescriptorFile',
    'version=1',
    'encoding="UTF-8"',
    `CID=${randomId()}`,
    `parentCID=${parent?.description.id ?? NO_PARENT}`,
    `createType="${createType}"`,
    ...(parent ? [`parentFileNameHint="${quotable(parent.name)}"`] : []),
    '',
    '# Extent description',
    ...extents.map((extent) => extentLine({ ...extent, name: quotable(extent.name) })),
    '',
    '# The Disk Data Base',
    '#DDB',
    '',
    `ddb.virtualHWVersion = "${version}"`,
    `ddb.geometry.cylinders = "${cylindersFor(size, heads, SECTORS_PER_TRACK)}"`,
    `ddb.geometry.heads = "${heads}"`,
    `ddb.geometry.sectors = "${SECTORS_PER_TRACK}"`,
    `ddb.adapterType = "${adapter}"`,
    `ddb.toolsVersion = "${toolsVersion}"`,
    ...(sectorBytes === SECTOR ? [] : ['logical', 'physical']).map(
      (kind) => `ddb.${kind}SectorSize = "${sectorBytes}"`,
    ),
    // VirtualBox knows a snapshot only by this, and would show zeros for its parent's data.
    ...(parent?.description.uuid
      ? [`ddb.uuid.parent = "${quotable(parent.description.uuid)}"`]
      : []),
  ];
  return Buffer.from(`${lines.join('\n')}\n`);
}
