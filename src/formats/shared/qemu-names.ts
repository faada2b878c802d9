// The ways in which QEMU's images name another file. This only reads text, and opens nothing.

import { nameFromBytes } from '../../file-names.js';
import { isUrl } from '../../links.js';
import type { ParentLink } from '../contract/description.js';
import type { NewParent } from '../contract/layer.js';

export type QemuName =
  /** One whole file. Without a `format`, it is probed. */
  | { readonly kind: 'file'; readonly path: string; readonly format: string | undefined }
  /** `what` completes "its parent is …". It repeats no address or value, which may be a secret. */
  | { readonly kind: 'other'; readonly what: string };

const JSON_PREFIX = 'json:';
/** A path's limit. It also bounds how deep the options nest. */
const LONGEST_JSON = 4095;

/** The drivers that show a host file as it is. */
const FILE_DRIVERS = ['file', 'host_device', 'host_cdrom', 'io_uring'];
const FORMAT_DRIVERS = ['raw', 'qcow2', 'qed', 'vmdk', 'vpc', 'vhdx', 'vdi', 'parallels'];
/** The filters that change no byte. */
const CLEAR_FILTERS = ['copy-on-read', 'throttle', 'preallocate', 'compress'];
/** Any other word before a colon is part of a file's name, unless `//` follows. */
const OTHER_PROTOCOLS =
  /^(nbd(\+tcp|\+unix)?|https?|ftps?|ssh|nfs|rbd|iscsi|iser|gluster(\+\w+)?|sheepdog(\+\w+)?|nvme|fat|null-(co|aio)|blkdebug|blkverify)$/;

/** Options that say how QEMU caches, locks or writes a file, and not what it reads there. */
const TUNING = new Set([
  ...['node-name', 'cache', 'active', 'read-only', 'auto-read-only', 'force-share'],
  ...['discard', 'detect-zeroes', 'aio', 'aio-max-batch', 'locking', 'pr-manager'],
  ...['drop-cache', 'x-check-cache-dropped', 'lazy-refcounts', 'overlap-check'],
  ...['pass-discard-request', 'pass-discard-snapshot', 'pass-discard-other', 'discard-no-unref'],
  ...['cache-size', 'l2-cache-size', 'l2-cache-entry-size', 'refcount-cache-size'],
  ...['cache-clean-interval', 'throttle-group', 'prealloc-mode', 'prealloc-align', 'prealloc-size'],
]);

/** A name or format in a header, which for QEMU ends at a NUL. Undefined if it is empty. */
export function storedText(bytes: Buffer | undefined): string | undefined {
  return (bytes && nameFromBytes(bytes).split('\0', 1)[0]) || undefined;
}

/** How to store a path, so that QEMU takes what comes before a colon for a protocol only in a URL. */
export function spellPath(path: string): string {
  return /^[^/]*:(?!\/\/)/.test(path) ? `./${path}` : path;
}

/** Before a backing format, or in place of one, it makes QEMU refuse the chain: "Unknown driver". */
const ONLY_OURS = /^imgmount(-|$)/;

/** The backing format to store for a parent. Without one, it is probed. */
export function spellFormat({ format, misreadByQemu }: NewParent): string | undefined {
  const name = format === 'vhd' ? 'vpc' : format;
  if (!misreadByQemu) return name;
  return name ? `imgmount-${name}` : 'imgmount';
}

/** `statedFormat` is the one in the image's header. It overrides the name's outermost driver. */
export function readQemuName(name: string, statedFormat?: string): QemuName {
  const format = statedFormat && FILE_DRIVERS.includes(statedFormat) ? 'raw' : statedFormat;
  if (name.startsWith(JSON_PREFIX)) {
    const options = parseOptions(name.slice(JSON_PREFIX.length));
    return options ? readNodes(options, format) : other('a "json:" name that is malformed');
  }
  const [, prefix = '', rest = ''] = /^([\w+.-]{2,}):(.+)$/s.exec(name) ?? [];
  if (FILE_DRIVERS.includes(prefix)) return { kind: 'file', path: rest, format };
  if (OTHER_PROTOCOLS.test(prefix) || rest.startsWith('//'))
    return other(`reached through QEMU's "${prefix}" protocol`);
  return { kind: 'file', path: name, format };
}

/** The link to a parent that a qcow2 or QED header names. */
export function qemuParentLink(statedName: string, storedFormat: string | undefined): ParentLink {
  const statedFormat = storedFormat?.replace(ONLY_OURS, '') || undefined;
  const name = readQemuName(statedName, statedFormat);
  if (name.kind === 'file') return { names: [name.path], format: name.format, statedName };
  // The format is that of the disk which the name stands for, and so of a copy of it.
  const isKnown = statedFormat && (FORMAT_DRIVERS.includes(statedFormat) || isUrl(statedName));
  const format = isKnown ? statedFormat : undefined;
  const refusal = `its parent is ${name.what}, and imgmount follows only a plain, whole file.`;
  return { names: [statedName], format, statedName, refusal };
}

function other(what: string): QemuName {
  return { kind: 'other', what };
}

/** By dotted key, which to QEMU is the same as nesting. */
type Options = Map<string, unknown>;

function parseOptions(text: string): Options | undefined {
  if (text.length > LONGEST_JSON) return undefined;
  const options: Options = new Map();
  const flatten = (value: unknown, key: string): boolean => {
    const members = typeof value === 'object' && value ? Object.entries(value) : [];
    if (members.length > 0)
      return members.every(([name, member]) => flatten(member, key ? `${key}.${name}` : name));
    return key !== '' && !options.has(key) && Boolean(options.set(key, value));
  };
  try {
    return flatten(JSON.parse(withStandardStrings(text)), '') ? options : undefined;
  } catch {
    return undefined;
  }
}

/** QEMU's JSON also has strings in single quotes, and the escape `\'`. */
function withStandardStrings(text: string): string {
  const respell = (piece: string): string =>
    piece === '"' ? '\\"' : piece === "\\'" ? "'" : piece;
  return text.replace(
    /"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'/g,
    (string) => `"${string.slice(1, -1).replace(/\\.|"/g, respell)}"`,
  );
}

/** The options describe a stack of nodes, each on its `file`, down to one with a `filename`. */
function readNodes(options: Options, statedFormat: string | undefined): QemuName {
  const nodes = nodesOf(options);
  const drivers = nodes.map((node) => node.get('driver'));
  for (const driver of drivers) {
    if (driver === undefined) continue;
    if (typeof driver !== 'string') return other('a "json:" name that is malformed');
    if (![...FILE_DRIVERS, ...FORMAT_DRIVERS, ...CLEAR_FILTERS].includes(driver))
      return other(`reached through QEMU's "${driver}" driver`);
  }
  const bottom = nodes.at(-1);
  for (const node of nodes) {
    for (const [key, value] of node) {
      const [option = key] = key.split('.');
      if (key === 'driver' || TUNING.has(option)) continue;
      if (key === 'filename' && node === bottom) continue;
      if (key === 'offset' && (value === 0 || value === '0')) continue;
      return other(`opened with QEMU's "${option}" option`);
    }
  }
  const path = bottom?.get('filename');
  const isFile = [undefined, ...FILE_DRIVERS].includes(drivers.at(-1) as string | undefined);
  if (typeof path !== 'string' || path === '' || !isFile)
    return other('a "json:" name that names no file');

  // A node above the file that has no driver is probed. A file with nothing above it is raw.
  const above = (drivers as (string | undefined)[]).slice(0, -1);
  if (statedFormat !== undefined) above[0] = statedFormat;
  const formats = above.filter((driver) => !['raw', ...CLEAR_FILTERS].includes(driver ?? ''));
  if (formats.length > 1) return other('an image inside another image');
  return { kind: 'file', path, format: formats.length > 0 ? formats[0] : 'raw' };
}

/** Each node's own options, the outermost first. */
function nodesOf(options: Options): Options[] {
  const nodes: Options[] = [];
  for (const [key, value] of options) {
    const [path = ''] = /^(file\.)*/.exec(key) ?? [];
    const depth = path.length / 'file.'.length;
    while (nodes.length <= depth) nodes.push(new Map());
    nodes[depth]?.set(key.slice(path.length), value);
  }
  return nodes;
}
